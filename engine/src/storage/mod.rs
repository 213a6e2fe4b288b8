//! Files: opening them, reading pages, writing them back and syncing.

pub mod backup;
mod burst;
mod directories;
mod directory;
mod dirty;
mod files;
mod found_file;
mod io;
mod location;
mod log;
mod logged;
mod overtaken;
mod parts;
mod redo;
mod relation_lock;
mod room;
mod sync;
mod timestamps;
#[allow(unsafe_code)]
mod write_back;

pub(crate) use burst::{Burst, burst_pages};
pub(crate) use directories::is_out_of_reach;
pub(crate) use directory::small_file::{is_file, list};
pub(crate) use directory::sums_file::each_with_data;
pub use directory::{Directory, Logging, stored_logging};
pub(crate) use directory::{FileStates, LockedDirectory, RegistryEntry};
pub(crate) use dirty::DirtyPages;
pub use files::Files;
pub(crate) use found_file::FoundFile;
pub use io::{FileIo, Space};
pub(crate) use location::MAX_LOGGED_NAME;
pub use location::{Access, Location};
pub use log::Log;
pub(crate) use log::unflushed_lsn;
pub use logged::LoggedFiles;
pub(crate) use logged::{ensure_page_size, follow_registry};
pub use parts::Storage;
pub use redo::{LogFiles, Recovered, Redo, Verified, discard_log, recover, recover_anyway, verify};
pub(crate) use redo::{RecordBuilder, Room, Sums};
pub(crate) use relation_lock::LockedRelation;
pub use relation_lock::RelationLocks;
pub use sync::{Syncs, is_unresolved};
pub(crate) use sync::{ensure_no_sync_error, record_failure};
pub use timestamps::Timestamps;
pub use write_back::WriteBack;
