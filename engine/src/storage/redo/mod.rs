//! The redo log, with which logged relations survive a power cut, and their checksums.
//!
//! A record has the new bytes of all that a batch changed. Replay overwrites those bytes without
//! reading the page, so a torn page needs no copy of its own.
//!
//! Invariants:
//!
//! 1. A batch's record is added while the batch holds its latches, so the log has the order in which
//!    others could see the batches.
//! 2. No page is written, and no file is cut or deleted, until the log is on disk up to that change.
//! 3. The log's start passes a record only when its change is on disk in the relation's file, or in
//!    a later record.
//! 4. A relation's mark changes only while its file is synced and none of its pages is in the pool.
//! 5. Before the first change to a file that another program may have had, the file is synced and a base
//!    record says so. Earlier records are never applied to it again.
//!
//! `docs/durability.md` describes the files.

mod carry;
mod fingerprint;
mod log_files;
mod reader;
mod record;
mod recovery;
mod replay;
mod sums;
mod verify;
#[allow(unsafe_code)]
mod writer;

pub use log_files::LogFiles;
pub(super) use log_files::current;
pub(crate) use record::{Change, RecordBuilder};
pub use recovery::{Recovered, discard_log, recover, recover_anyway};
pub(super) use replay::Replay;
pub(crate) use sums::Sums;
pub use verify::{Verified, verify};
pub use writer::Redo;
pub(crate) use writer::Room;
