//! Making and recycling the log's files. A file has its full size before it gets a record, so a full
//! disk is noticed before a commit, and a flush changes no metadata.

use super::reader::Reader;
use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::slots::{Locked, OwnedSlot, Wait};
use crate::storage::directory::control::{self, Control};
use crate::storage::directory::file_states::FileStates;
use crate::storage::directory::small_file::{self, sync, sync_directory, write_at};
use crate::sys::identity::now;
use nix::fcntl::{OFlag, renameat};
use pagepool_shmem::RedoState;
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// Files that a checkpoint keeps ready beyond the one in use. It deletes the others.
const SPARE_FILES: u64 = 16;
/// Zeros in one write. The kernel caches a larger write in larger pieces, and syncs each one whole.
const ZEROS: usize = 4096;

const BACKUP_PATIENCE: Duration = Duration::from_secs(60);

/// The holder of the lock on the log's files. Each of its steps is safe to repeat after a death.
pub struct LogFiles<'a> {
    slot: &'a OwnedSlot,
    _locked: Locked<'a>,
}

/// The log as the segment has it now.
pub(in crate::storage) fn current(slot: &OwnedSlot) -> Control {
    let state = &slot.segment().header.redo;
    Control {
        is_format_1: false,
        has_file_states: state.has_file_states.load(SeqCst) != 0,
        token: slot.cluster().token(),
        page_size: slot.page_size() as u64,
        file_bytes: state.file_bytes.load(SeqCst),
        start: state.start.load(SeqCst),
        flushed: state.flushed.load(SeqCst),
        prepared: state.prepared.load(SeqCst),
    }
}

/// Makes a file of the log. It may be there from a backend that died, and the control file may count on it.
pub(super) fn fill_file(dir: &DataDir, log: &Control, number: u64) -> io::Result<()> {
    let file = dir.open_file(log.file_name(number).as_bytes(), OFlag::O_WRONLY | OFlag::O_CREAT)?;
    for offset in (0..log.file_bytes).step_by(ZEROS) {
        let start = if offset == 0 { log.file_header() } else { String::new() };
        let mut bytes = start.into_bytes();
        bytes.resize(ZEROS.min((log.file_bytes - offset) as usize), 0);
        write_at(&file, offset, &bytes)?;
    }
    sync(&file).and_then(|()| sync(dir.file()))
}

impl<'a> LogFiles<'a> {
    /// Takes the lock.
    pub fn lock(slot: &'a OwnedSlot) -> Result<Self> {
        let (lock, what) =
            (&slot.segment().header.redo.files_lock.0, || "the redo log's files".into());
        let _locked = slot.lock_without_repair(&mut Wait::default(), lock, &what)?;
        // After a stop, the files are the next daemon's.
        slot.ensure_live().map(|()| Self { slot, _locked })
    }

    fn state(&self) -> &RedoState {
        &self.slot.segment().header.redo
    }

    fn dir(&self) -> &DataDir {
        self.slot.cluster().dir()
    }

    /// Writes `control`, and then has the segment follow it.
    fn publish(&self, control: Control) -> Result<()> {
        self.slot.while_syncing(|| control.write(self.dir()))?;
        self.state().has_file_states.store(control.has_file_states.into(), SeqCst);
        self.state().start.store(control.start, SeqCst);
        self.state().prepared.store(control.prepared, SeqCst);
        self.state().recorded.store(control.flushed, SeqCst);
        Ok(())
    }

    /// Makes files until there is room up to `position`.
    pub(super) fn prepare(&self, position: u64) -> Result<()> {
        while let Some(log) = Some(current(self.slot)).filter(|log| log.prepared < position) {
            let name = log.file_name(log.files().end);
            let filled = self
                .slot
                .while_syncing(|| fill_file(self.dir(), &log, log.files().end))
                .inspect_err(|_| {
                    // It would keep the last of the disk's space from others.
                    let is_unused = |it: Control| it.prepared <= log.prepared;
                    if Control::read(self.dir()).is_ok_and(|it| it.is_some_and(is_unused)) {
                        let _ = small_file::remove(self.dir(), &name);
                    }
                });
            filled.map_err(|source| {
                Error::io("extend the redo log with", self.dir().path().join(name), source)
            })?;
            self.publish(Control { prepared: log.prepared + log.span(), ..log })?;
        }
        Ok(())
    }

    /// Takes note that all changes before the position of `states` are on disk, and recycles the files that frees.
    pub(crate) fn advance(&self, states: &FileStates) -> Result<()> {
        let mut log = current(self.slot);
        // A replay that was cut off has taken its file back to an earlier state.
        let mut relations = self.slot.segment().used_relations().iter();
        if relations.any(|it| it.id().is_some() && it.log().is_being_replayed()) {
            return Ok(());
        }
        if states.position > log.start {
            // A full disk must not keep the log from being recycled.
            let has_file_states = self.slot.while_syncing(|| states.write(self.dir())).is_ok();
            log = Control { start: states.position, has_file_states, ..log };
            self.publish(log)?;
        }
        let backup =
            self.state().backup_lock.0.owner().map(|_| self.state().backup_position.load(SeqCst));
        let first_needed = log.start.min(backup.unwrap_or(u64::MAX)) / log.span();
        let (dir, in_use) = (self.dir(), self.state().tail.load(SeqCst) / log.span());
        for number in self.state().oldest_file.load(SeqCst)..first_needed {
            let (name, next) = (log.file_name(number), log.files().end);
            if next <= in_use + SPARE_FILES
                && renameat(dir, &*name, dir, &*log.file_name(next)).is_ok()
            {
                log.prepared += log.span();
            } else {
                small_file::remove(dir, &name)?;
            }
            self.state().oldest_file.store(number + 1, SeqCst);
        }
        if log.prepared > self.state().prepared.load(SeqCst) {
            self.slot.while_syncing(|| sync_directory(dir))?;
            self.publish(log)?;
        }
        Ok(())
    }

    /// Takes its hold from a backup that has stood still for long, if it keeps more than `max_bytes`.
    pub(crate) fn release_stalled_backup(slot: &OwnedSlot, max_bytes: u64) -> Result<()> {
        let state = &slot.segment().header.redo;
        let is_stalled = || {
            let kept = state.tail.load(SeqCst).saturating_sub(state.backup_position.load(SeqCst));
            let stood = Duration::from_nanos(now().saturating_sub(state.backup_moved.load(SeqCst)));
            state.backup_lock.0.owner().is_some() && kept > max_bytes && stood > BACKUP_PATIENCE
        };
        if is_stalled() {
            let _locked = LogFiles::lock(slot)?;
            if is_stalled() {
                state.backup_position.store(u64::MAX, SeqCst);
            }
        }
        Ok(())
    }

    /// Lets recovery tell damage to the latest records from a write that was cut off.
    pub(super) fn record_flushed(&self) -> Result<()> {
        self.publish(current(self.slot))
    }

    /// For a new daemon that finds the segment: fails unless the disk has all of the log that the segment
    /// takes it to have.
    pub fn ensure_as_left(&self) -> Result<()> {
        let (log, found) = (current(self.slot), Control::read(self.dir())?.unwrap_or_default());
        let recorded = self.state().recorded.load(SeqCst);
        let is_current = found.token == log.token
            && found.start >= log.start
            && found.prepared >= log.prepared
            && found.flushed >= recorded;
        if log.is_empty() && (found.is_empty() || is_current) {
            return Ok(());
        }
        if !is_current {
            return Err(Error::LogUnusable {
                problem: format!("{} is older than the segment, or of another", control::NAME),
            });
        }
        let mut reader = Reader::open(self.dir(), Control { flushed: log.flushed, ..found })?;
        let end = reader.each_change(|_, _, _| Ok(()))?;
        if end >= log.flushed { Ok(()) } else { reader.ensure_ends_at(end) }
    }

    /// For a stop whose checkpoint has passed every record.
    pub(crate) fn empty(&self) -> Result<()> {
        if current(self.slot).is_empty() {
            Ok(())
        } else {
            Control::empty(self.dir(), self.slot.cluster().token())
        }
    }
}
