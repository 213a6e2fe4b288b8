//! `pagepool.checkpoint`: how the logged files that were in use looked at the log's start.

use super::control::Control;
use super::small_file;
use crate::cluster::DataDir;
use crate::error::Result;
use pagepool_shmem::LogState;
use serde::{Deserialize, Serialize};

pub(in crate::storage) const NAME: &str = "pagepool.checkpoint";
const DRAFT: &str = "pagepool.checkpoint-draft";
const FORMAT: u32 = 1;

/// Enough about a file to tell it from another, and from an older copy of itself.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct FileState {
    /// It has at least so many bytes.
    pub(in crate::storage) length: u64,
    /// The blocks and the checksums of some pages, which are those that were changed last if any were.
    pub(in crate::storage) pages: Vec<(u32, u32)>,
}

impl FileState {
    /// For the holder of the log's insert lock.
    pub(in crate::storage) fn of(log: &LogState) -> Self {
        Self { length: log.least_length(), pages: log.recent_pages().collect() }
    }
}

/// The states of files at one position of the log.
#[derive(Serialize, Deserialize)]
pub(crate) struct FileStates {
    pub(in crate::storage) token: u64,
    pub(crate) position: u64,
    /// Each with the number of its relation.
    pub(in crate::storage) files: Vec<(u64, FileState)>,
}

impl FileStates {
    /// Those of `log`, unless they are missing or damaged.
    pub(in crate::storage) fn read(dir: &DataDir, log: &Control) -> Option<Self> {
        let (_, states) = small_file::read::<Self>(dir, NAME, FORMAT).ok()??;
        (states.token == log.token).then_some(states)
    }

    pub(in crate::storage) fn write(&self, dir: &DataDir) -> Result<()> {
        small_file::write(dir, NAME, DRAFT, (FORMAT, self))
    }

    pub(in crate::storage) fn remove(dir: &DataDir) -> Result<()> {
        small_file::remove(dir, NAME).and_then(|()| small_file::remove(dir, DRAFT))
    }
}
