//! Looking at a named segment from outside, when its data directory may be gone.
//!
//! A daemon locks the segment's first byte for reading. Clients get that same open file
//! description, so the lock lasts until the last of them has gone, whatever becomes of the directory.

use super::data_dir::DataDir;
use super::fingerprint::LAYOUT_FINGERPRINT;
use super::lock_file::LockFile;
use super::slot_locks::is_in_use;
use crate::error::{Error, Result};
use crate::sys::mapping::Memory;
use pagepool_shmem::limits::MAX_PATH;
use pagepool_shmem::{Header, SegmentError};
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;

/// How a named segment stands to its data directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SegmentState {
    /// A daemon runs in the directory.
    Served,
    /// The directory still names it, so the next start there adopts it.
    Left,
    /// The directory is gone, or is another one now.
    Orphaned,
    /// The directory or its lock file cannot be read.
    Unreachable,
    /// Another release made it.
    OtherLayout,
    /// A daemon is making it, or died doing so.
    Unfinished,
    /// Its header contradicts its size.
    Damaged,
}

/// What can be told of a named segment.
#[derive(Clone, Debug)]
pub struct Survey {
    /// How it stands to its data directory.
    pub state: SegmentState,
    /// Where that directory was when the segment was made.
    pub data_dir: Option<PathBuf>,
    /// Its dirty pages, if they can be counted.
    pub dirty: Option<u64>,
    /// Whether a daemon or a client has it.
    pub in_use: bool,
}

impl Survey {
    /// Looks at `segment` without changing it.
    pub fn of(segment: &File) -> io::Result<Self> {
        // First, since the figures of a segment that nobody has are final.
        let in_use = is_in_use(segment)?;
        let opaque = |state, dirty| Ok(Self { state, data_dir: None, dirty, in_use });
        // Touching memory that is not reserved yet could raise SIGBUS.
        let mut magic = [0; 8];
        if segment.read_at(&mut magic, 0)? == 0 || magic == [0; 8] {
            return opaque(SegmentState::Unfinished, Some(0));
        }
        let mapping = match Memory::map(segment.as_fd())?.attach(LAYOUT_FINGERPRINT) {
            Ok(mapping) => mapping,
            Err(SegmentError::OtherLayout(_)) => return opaque(SegmentState::OtherLayout, None),
            Err(_) => return opaque(SegmentState::Damaged, None),
        };
        let (header, descriptors) = (mapping.segment().header, mapping.segment().descriptors);
        let data_dir = PathBuf::from(OsStr::from_bytes(header.data_dir.get(&mut [0; MAX_PATH])));
        let state = match state_in(&data_dir, header) {
            Ok(state) => state,
            Err(Error::Io { source, .. })
                if matches!(source.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                SegmentState::Orphaned
            }
            Err(_) => SegmentState::Unreachable,
        };
        let dirty = descriptors.iter().filter(|descriptor| descriptor.is_dirty()).count() as u64;
        let in_use = in_use || state == SegmentState::Served;
        Ok(Self { state, data_dir: Some(data_dir), dirty: Some(dirty), in_use })
    }
}

fn state_in(data_dir: &Path, header: &Header) -> Result<SegmentState> {
    let lock_file = LockFile::open(&DataDir::open(data_dir)?)?;
    let is_named_there = lock_file.identity() == header.lock_file.get()
        && lock_file.token()? == Some(header.token.load(SeqCst));
    Ok(match is_named_there {
        false => SegmentState::Orphaned,
        true if lock_file.daemon_is_alive()? => SegmentState::Served,
        true => SegmentState::Left,
    })
}
