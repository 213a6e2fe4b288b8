//! `pagepool.redo`, which says which files the log has and which part of them counts.

use super::small_file;
use crate::cluster::DataDir;
use crate::error::Result;
use serde::{Deserialize, Serialize};
use std::ops::Range;

pub(in crate::storage) const NAME: &str = "pagepool.redo";
/// Format 1 has no records about the state of a file, and checksums only for relations that keep them.
const FORMAT: u32 = 2;
const DRAFT: &str = "pagepool.redo-draft";
const FILE_PREFIX: &str = "pagepool.redo.";
/// A sector, so that no later write can tear it.
const FILE_HEADER_BYTES: u64 = 512;

/// Its default is a log with nothing in it.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(in crate::storage) struct Control {
    #[serde(skip)]
    pub(in crate::storage) is_format_1: bool,
    /// Of the segment that wrote the log. It is in the files' names and in each record's checksum, so
    /// that no record of an earlier segment can come back.
    pub(in crate::storage) token: u64,
    pub(in crate::storage) page_size: u64,
    pub(in crate::storage) file_bytes: u64,
    /// Where recovery begins.
    pub(in crate::storage) start: u64,
    /// A log that ends before this has been damaged, and not just cut off.
    pub(in crate::storage) flushed: u64,
    /// The end of the last file.
    pub(in crate::storage) prepared: u64,
}

impl Control {
    pub(in crate::storage) fn read(dir: &DataDir) -> Result<Option<Self>> {
        let read = small_file::read::<Self>(dir, NAME, FORMAT)?;
        Ok(read.map(|(format, control)| Self { is_format_1: format == 1, ..control }))
    }

    pub(in crate::storage) fn write(&self, dir: &DataDir) -> Result<()> {
        small_file::write(dir, NAME, DRAFT, (FORMAT, self))
    }

    /// For a log that nothing needs any more: says so, and deletes its files.
    pub(in crate::storage) fn empty(dir: &DataDir) -> Result<()> {
        Self::default().write(dir)?;
        Self::remove_files(dir)
    }

    pub(in crate::storage) fn remove_files(dir: &DataDir) -> Result<()> {
        let rests = small_file::list(dir, FILE_PREFIX)?;
        rests.iter().try_for_each(|rest| small_file::remove(dir, &format!("{FILE_PREFIX}{rest}")))
    }

    pub(in crate::storage) fn is_empty(&self) -> bool {
        self.prepared == 0
    }

    /// Positions in one file.
    pub(in crate::storage) fn span(&self) -> u64 {
        self.file_bytes - FILE_HEADER_BYTES
    }

    /// The numbers of the files that recovery needs.
    pub(in crate::storage) fn files(&self) -> Range<u64> {
        self.start / self.span()..self.prepared.div_ceil(self.span())
    }

    pub(in crate::storage) fn file_name(&self, number: u64) -> String {
        format!("{FILE_PREFIX}{:016x}.{number}", self.token)
    }

    /// What every file starts with.
    pub(in crate::storage) fn file_header(&self) -> String {
        format!("pagepool redo log, format {}\n", if self.is_format_1 { 1 } else { FORMAT })
    }

    /// The file that has `position`, the offset in it, and the bytes from there to its end.
    pub(in crate::storage) fn locate(&self, position: u64) -> (u64, u64, usize) {
        let inside = position % self.span();
        (position / self.span(), FILE_HEADER_BYTES + inside, (self.span() - inside) as usize)
    }
}
