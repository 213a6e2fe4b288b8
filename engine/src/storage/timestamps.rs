//! Telling the pool's own changes to a file from another program's.

use super::files::Files;
use super::location::Access;
use crate::error::Result;
use crate::slots::OwnedSlot;
use crate::sys::identity::{now, times, timestamp_tick};
use pagepool_shmem::{RelationId, Verdict};
use std::fs::File;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// Comparing this many bytes with the file takes less than a tick.
const QUICK_TO_COMPARE: u64 = 4 << 20;

/// Keeps the record of each file's timestamps.
pub struct Timestamps {
    pub(super) slot: OwnedSlot,
    pub(super) files: Rc<Files>,
}

impl Timestamps {
    /// Runs a system call that changes the relation's file, and so its timestamps.
    #[inline]
    pub(super) fn own_change<T>(&self, id: RelationId, change: impl FnOnce() -> T) -> T {
        let (times, slot) =
            (self.slot.segment().relations[id.index()].times(), self.slot.latches().slot());
        // Before the count, so that whoever reads the new count also sees the change under way.
        slot.changing.store(id.0, SeqCst);
        times.begin_change();
        let outcome = change();
        times.end_change(now());
        slot.changing.store(0, SeqCst);
        outcome
    }

    /// Takes the timestamps that `file` has now as the pool's own work, unless more is under way.
    pub(crate) fn record_times(&self, id: RelationId, file: &File) {
        let record = self.slot.segment().relations[id.index()].times();
        let own_changes = record.own_changes();
        if let Some(Ok(metadata)) =
            (!self.slot.segment().is_being_changed(id)).then(|| file.metadata())
        {
            record.record(own_changes, times(&metadata));
        }
    }

    /// Brings the record up to date after the pool's own changes. Failing that, it is less exact.
    /// `at_most` is the worst that is made of what has happened since them.
    pub(crate) fn catch_up_on_times(&self, id: RelationId, at_most: Verdict) {
        if let Some(entry) = self.slot.segment().relation(id).filter(|entry| !entry.has_loader())
            && !entry.times().is_current()
            && let Ok(open) = self.files.file(id, Access::ReadOnly)
        {
            if !self.slot.segment().is_being_changed(id) {
                entry.times().raise_standing(self.judge_times(id, &open.file).min(at_most));
            }
            self.record_times(id, &open.file);
        }
    }

    /// For the last to close a relation. Where timestamps are coarse, another program's change would
    /// not show if it came within the same tick as the pool's last.
    pub(crate) fn outlast_tick(&self, id: RelationId) {
        let entry = &self.slot.segment().relations[id.index()];
        let age = Duration::from_nanos(now().saturating_sub(entry.times().last_own_change()));
        match timestamp_tick().checked_sub(age) {
            None => {}
            Some(_) if entry.length() <= QUICK_TO_COMPARE => {
                entry.times().raise_standing(Verdict::Doubtful)
            }
            Some(rest) => std::thread::sleep(rest),
        }
    }

    /// Whether the timestamps of `file` show another program's work.
    pub(crate) fn judge_times(&self, id: RelationId, file: &File) -> Verdict {
        let record = self.slot.segment().relations[id.index()].times();
        let own_changes = record.own_changes();
        file.metadata().map_or(Verdict::Doubtful, |file| {
            record.judge(own_changes, times(&file), || !self.slot.segment().is_being_changed(id))
        })
    }

    /// Before a write to a file that nobody has open: fails if the result would be a mixture.
    #[cold]
    pub(super) fn ensure_unchanged(&self, id: RelationId, file: &File) -> Result<()> {
        let record = self.slot.segment().relations[id.index()].times();
        let (own_changes, is_quiet) =
            (record.own_changes(), !self.slot.segment().is_being_changed(id));
        match self.judge_times(id, file) {
            Verdict::Changed => return Err(self.slot.cluster().file_changed(id)),
            // The write is about to hide what the next opener would have seen.
            verdict if is_quiet && record.own_changes() == own_changes => {
                record.raise_standing(verdict)
            }
            _ => {}
        }
        Ok(())
    }
}
