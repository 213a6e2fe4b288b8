//! A backup's hold on the log, and its copy of it.

use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::slots::{Locked, OwnedSlot, Wait};
use crate::storage::directory::RegistryEntry;
use crate::storage::directory::control::Control;
use crate::storage::directory::small_file::write_at;
use crate::storage::redo::{LogFiles, Redo, Replay, current};
use crate::sys::identity::now;
use nix::fcntl::OFlag;
use pagepool_shmem::RedoState;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::SeqCst;

/// Less than this is left for the next time.
const STEP_BYTES: u64 = 256 << 10;

/// The source keeps only what has not been copied yet, so a long backup does not make its log long.
pub(super) struct LogCopy<'a> {
    slot: &'a OwnedSlot,
    redo: &'a Redo,
    to: &'a DataDir,
    /// As it was at the beginning.
    log: Control,
    /// The tail at that time.
    began: u64,
    copied: u64,
    /// The reaper lets go of it if this process dies.
    hold: Locked<'a>,
}

impl<'a> LogCopy<'a> {
    pub(super) fn begin(slot: &'a OwnedSlot, redo: &'a Redo, to: &'a DataDir) -> Result<Self> {
        let state = &slot.segment().header.redo;
        let hold = slot.lock_without_repair(&mut Wait::default(), &state.backup_lock.0, &|| {
            "another backup".into()
        })?;
        let (_files, log) = (LogFiles::lock(slot)?, current(slot));
        state.backup_moved.store(now(), SeqCst);
        state.backup_position.store(log.start, SeqCst);
        Ok(Self { slot, redo, to, log, began: redo.tail(), copied: log.start, hold })
    }

    fn state(&self) -> &RedoState {
        &self.slot.segment().header.redo
    }

    /// Copies what has been flushed since the last call, if that is worth it.
    pub(super) fn catch_up(&mut self) -> Result<()> {
        let flushed = self.state().flushed.load(SeqCst);
        self.copy_up_to(if flushed - self.copied >= STEP_BYTES { flushed } else { self.copied })
    }

    fn copy_up_to(&mut self, end: u64) -> Result<()> {
        loop {
            let (number, offset, room) = self.log.locate(self.copied);
            let length = (end - self.copied).min(STEP_BYTES).min(room as u64);
            let name = self.log.file_name(number);
            let copied = if length == 0 { Ok(()) } else { self.copy_piece(&name, offset, length) };
            // Afterwards, since the bytes count only if they were still held when they were read.
            self.slot.ensure_live()?;
            self.state().backup_moved.store(now(), SeqCst);
            if self
                .state()
                .backup_position
                .compare_exchange(self.copied, self.copied + length, SeqCst, SeqCst)
                .is_err()
            {
                let problem = "was given up, since it stood still for a minute and the redo log grew past max_log_size; take it again".into();
                return Err(Error::Backup { dir: self.to.path().to_owned(), problem });
            }
            copied
                .map_err(|source| Error::io("make the copy", self.to.path().join(name), source))?;
            self.copied += length;
            if self.copied == end {
                return Ok(());
            }
        }
    }

    fn copy_piece(&self, name: &str, offset: u64, length: u64) -> io::Result<()> {
        let mut bytes = vec![0; length as usize];
        self.slot
            .cluster()
            .dir()
            .open_file(name.as_bytes(), OFlag::O_RDONLY)?
            .read_exact_at(&mut bytes, offset)?;
        write_at(
            &self.to.open_file(name.as_bytes(), OFlag::O_WRONLY | OFlag::O_CREAT)?,
            offset,
            &bytes,
        )
    }

    /// Copies the log up to `end`, lets go of it, and replays it onto `copies`. It gives the name of one
    /// that the log does not fit, if any.
    pub(super) fn finish(
        mut self,
        end: u64,
        copies: &[RegistryEntry],
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<Option<String>> {
        self.redo.flush(end)?;
        self.copy_up_to(end)?;
        let Self { to, log, began, hold, .. } = self;
        drop(hold);
        let mut replay =
            Replay::read_copy(to, Control { flushed: end, prepared: end, ..log }, began)?;
        if let Some(stranger) = replay.strangers(copies)?.first() {
            return Ok(Some(stranger.name.clone()));
        }
        replay.apply(copies, progress)?;
        if copies.is_empty() { Control::remove_files(to) } else { Control::empty(to, 0) }
            .map(|()| None)
    }
}
