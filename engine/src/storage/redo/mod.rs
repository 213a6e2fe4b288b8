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
//! 3. The log's start passes a record only when its change is on disk in the relation's file.
//! 4. A relation's mark changes only while its file is synced and none of its pages is in the pool.
//!
//! `docs/durability.md` describes the files.

mod control;
mod log_files;
mod mark;
mod reader;
mod record;
mod recovery;
mod small_file;
mod sums;
mod verify;
#[allow(unsafe_code)]
mod writer;

pub use log_files::LogFiles;
pub use mark::{Logging, Mark};
pub(crate) use record::Change;
pub(crate) use record::RecordBuilder;
pub(super) use recovery::replay_one;
pub use recovery::{Recovered, discard_log, recover};
pub(crate) use sums::{Sums, page_sum};
pub use verify::{Verified, verify};
pub use writer::Redo;
pub(crate) use writer::Room;
