//! A number that stands for one state of a file.

use pagepool_engine::sys::identity::has_just_changed;
use std::fs::{File, Metadata};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

/// No file has this stamp.
pub const NONE: u64 = 0;

pub fn of(file: &Metadata) -> u64 {
    let mut hasher = DefaultHasher::new();
    (file.ctime(), file.ctime_nsec(), file.mtime(), file.mtime_nsec(), file.len())
        .hash(&mut hasher);
    hasher.finish() | 1
}

/// Whether any later change is sure to alter the stamp. The clock that dates files is coarse.
pub fn is_settled(file: &Metadata) -> bool {
    !has_just_changed(file)
}

/// For the only writer of a file that it has just changed: a stamp that any later change alters.
///
/// It dates the file back by a nanosecond, which is a time that the coarse clock does not give. Only
/// the file's owner may do that.
pub fn settle(file: &File) -> io::Result<u64> {
    let written = file.metadata()?.modified()?;
    file.set_modified(written - Duration::from_nanos(1))?;
    let now = file.metadata()?;
    Ok(if now.modified()? < written { of(&now) } else { NONE })
}
