//! The names in the data directory, and which of its files are logged.
//!
//! Invariants:
//!
//! 1. A file is created, entered in the relation table, marked, renamed and dropped only under the
//!    directory's lock, so nobody sees one of these steps half done.
//! 2. The registry says which files are logged. It knows each by its name and by its inode, and a file
//!    of which only one of the two matches is not used until that is cleared up.
//! 3. A step that takes several system calls is in the registry, on disk, before the first of them.
//!    The exception is the drop of an unlogged relation, which has to work with no room at all.

pub(super) mod control;
pub(super) mod file_states;
mod identify;
pub(super) mod inventory;
mod lock;
pub(super) mod mark;
mod name_change;
pub(super) mod registry;
pub(crate) mod small_file;
pub(crate) mod sums_file;
mod transition;

pub(crate) use file_states::FileStates;
pub use inventory::stored_logging;
pub use lock::Directory;
pub(crate) use lock::LockedDirectory;
pub use mark::Logging;
pub(crate) use transition::{Inode, RegistryEntry};
