//! `pagepool.redo`, which says which files the log has and which part of them counts.

use super::small_file::{self, FORMAT};
use crate::cluster::DataDir;
use crate::error::Result;
use serde::{Deserialize, Serialize};
use std::ops::Range;

pub(super) const NAME: &str = "pagepool.redo";
const DRAFT: &str = "pagepool.redo-draft";
const FILE_PREFIX: &str = "pagepool.redo.";
/// A sector, so that no later write can tear it.
const FILE_HEADER_BYTES: u64 = 512;

/// Its default is a log with nothing in it.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Control {
    /// Of the segment that wrote the log. It is in the files' names and in each record's checksum, so
    /// that no record of an earlier segment can come back.
    pub(super) token: u64,
    pub(super) page_size: u64,
    pub(super) file_bytes: u64,
    /// Where recovery begins.
    pub(super) start: u64,
    /// A log that ends before this has been damaged, and not just cut off.
    pub(super) flushed: u64,
    /// The end of the last file.
    pub(super) prepared: u64,
}

impl Control {
    pub(super) fn read(dir: &DataDir) -> Result<Option<Self>> {
        small_file::read(dir, NAME)
    }

    pub(super) fn write(&self, dir: &DataDir) -> Result<()> {
        small_file::write(dir, NAME, DRAFT, self)
    }

    /// For a log that nothing needs any more: says so, and deletes its files.
    pub(super) fn empty(dir: &DataDir) -> Result<()> {
        Self::default().write(dir)?;
        Self::remove_files(dir)
    }

    pub(super) fn remove_files(dir: &DataDir) -> Result<()> {
        let rests = small_file::list(dir, FILE_PREFIX)?;
        rests.iter().try_for_each(|rest| small_file::remove(dir, &format!("{FILE_PREFIX}{rest}")))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.prepared == 0
    }

    /// Positions in one file.
    pub(super) fn span(&self) -> u64 {
        self.file_bytes - FILE_HEADER_BYTES
    }

    /// The numbers of the files that recovery needs.
    pub(super) fn files(&self) -> Range<u64> {
        self.start / self.span()..self.prepared.div_ceil(self.span())
    }

    pub(super) fn file_name(&self, number: u64) -> String {
        format!("{FILE_PREFIX}{:016x}.{number}", self.token)
    }

    /// What every file starts with.
    pub(super) fn file_header() -> String {
        format!("pagepool redo log, format {FORMAT}\n")
    }

    /// The file that has `position`, the offset in it, and the bytes from there to its end.
    pub(super) fn locate(&self, position: u64) -> (u64, u64, usize) {
        let inside = position % self.span();
        (position / self.span(), FILE_HEADER_BYTES + inside, (self.span() - inside) as usize)
    }
}
