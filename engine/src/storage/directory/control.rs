//! `pagepool.redo`, which says which files the log has and which part of them counts.

use super::file_states::FileStates;
use super::small_file;
use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::sys::transfer::read_up_to;
use nix::fcntl::OFlag;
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
    /// `pagepool.checkpoint` was written for `start`.
    #[serde(default)]
    pub(in crate::storage) has_file_states: bool,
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

    /// For the log `token`, which nothing needs any more: says so, and deletes its files.
    pub(in crate::storage) fn empty(dir: &DataDir, token: u64) -> Result<()> {
        Self { token, ..Self::default() }.write(dir)?;
        Self::remove_files(dir)
    }

    pub(in crate::storage) fn remove_files(dir: &DataDir) -> Result<()> {
        FileStates::remove(dir)?;
        let rests = small_file::list(dir, FILE_PREFIX)?;
        rests.iter().try_for_each(|rest| small_file::remove(dir, &format!("{FILE_PREFIX}{rest}")))
    }

    /// The length of a file that has this log's format, and the first bytes after its header.
    fn start_of(&self, dir: &DataDir, name: &str) -> Option<(u64, Vec<u8>)> {
        let (file, mut start) =
            (dir.open_file(name.as_bytes(), OFlag::O_RDONLY).ok()?, vec![0; 4096]);
        read_up_to(&file, 0, &mut start).ok()?;
        let rest = start.strip_prefix(self.file_header().as_bytes())?;
        Some((file.metadata().ok()?.len(), rest.to_vec()))
    }

    /// Allows for a control file that is older than the log's files, as after a copy or a restore. It takes
    /// in the files that follow its last, and fails if there are records of another log.
    pub(in crate::storage) fn reconcile(mut self, dir: &DataDir) -> Result<Self> {
        let is_whole = |log: &Self| {
            log.start_of(dir, &log.file_name(log.files().end))
                .is_some_and(|it| it.0 == log.file_bytes)
        };
        while !self.is_empty() && is_whole(&self) {
            self.prepared += self.span();
        }
        let own = format!("{:016x}.", self.token);
        for rest in
            small_file::list(dir, FILE_PREFIX)?.iter().filter(|rest| !rest.starts_with(&own))
        {
            let name = format!("{FILE_PREFIX}{rest}");
            if Self::default()
                .start_of(dir, &name)
                .is_some_and(|it| it.1.iter().any(|&byte| byte != 0))
            {
                let problem = format!(
                    "{name} has commits, and {NAME} belongs to another log (put the right one back, or if you \
                     have restored the directory on purpose, remove the files of that log)"
                );
                return Err(Error::LogUnusable { problem });
            }
        }
        Ok(self)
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
