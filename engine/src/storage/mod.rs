//! Files: opening them, reading pages, writing them back and syncing.

mod burst;
mod directories;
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
pub(crate) use dirty::DirtyPages;
pub use files::Files;
pub(crate) use found_file::FoundFile;
pub use io::{FileIo, Space};
pub use location::{Access, Location};
pub use log::Log;
pub(crate) use log::unflushed_lsn;
pub use logged::LoggedFiles;
pub use parts::Storage;
pub use redo::{LogFiles, Logging, Mark, Recovered, Redo, Verified, discard_log, recover, verify};
pub(crate) use redo::{RecordBuilder, Room, Sums, page_sum};
pub(crate) use relation_lock::LockedRelation;
pub use relation_lock::RelationLocks;
pub use sync::{Syncs, is_unresolved};
pub(crate) use sync::{ensure_no_sync_error, record_failure};
pub use timestamps::Timestamps;
pub use write_back::WriteBack;
