//! Telling the pool's own changes to a file from another program's.

use crate::relation::Access;
use crate::session::Session;
use crate::sys::identity::{now, times};
use crate::{Error, Result};
use pagepool_shmem::{RelationId, Verdict};
use std::fs::File;
use std::sync::atomic::Ordering::SeqCst;

impl Session {
    /// Runs a system call that changes the relation's file, and so its timestamps.
    #[inline]
    pub(super) fn own_change<T>(&self, id: RelationId, change: impl FnOnce() -> T) -> T {
        let (times, slot) = (&self.segment().relations[id.index()].times, self.latches().slot());
        // Before the count, so that whoever reads the new count also sees the change under way.
        slot.changing.store(id.0, SeqCst);
        times.begin_change();
        let outcome = change();
        times.end_change(now());
        slot.changing.store(0, SeqCst);
        outcome
    }

    pub(crate) fn is_being_changed(&self, id: RelationId) -> bool {
        self.segment().used_slots().any(|(_, slot)| slot.changing.load(SeqCst) == id.0)
    }

    /// Takes the timestamps that `file` has now as the pool's own work, unless more is under way.
    pub(crate) fn record_times(&self, id: RelationId, file: &File) {
        let record = &self.segment().relations[id.index()].times;
        let own_changes = record.own_changes();
        if let Some(Ok(metadata)) = (!self.is_being_changed(id)).then(|| file.metadata()) {
            record.record(own_changes, times(&metadata));
        }
    }

    /// Brings the record up to date after the pool's own changes. Failing that, it is less exact.
    pub(crate) fn catch_up_on_times(&self, id: RelationId) {
        if let Some(entry) = self.segment().relation(id).filter(|entry| !entry.has_loader())
            && !entry.times.is_current()
            && let Ok(open) = self.file(id, Access::ReadOnly)
        {
            if !self.is_being_changed(id) {
                entry.times.raise_standing(self.judge_times(id, &open.file));
            }
            self.record_times(id, &open.file);
        }
    }

    /// Whether the timestamps of `file` show another program's work.
    pub(crate) fn judge_times(&self, id: RelationId, file: &File) -> Verdict {
        let record = &self.segment().relations[id.index()].times;
        let own_changes = record.own_changes();
        file.metadata().map_or(Verdict::Doubtful, |file| record.judge(own_changes, times(&file)))
    }

    /// Before a write to a file that nobody has open: fails if the result would be a mixture.
    #[cold]
    pub(super) fn ensure_unchanged(&self, id: RelationId, file: &File) -> Result<()> {
        let record = &self.segment().relations[id.index()].times;
        let (own_changes, is_quiet) = (record.own_changes(), !self.is_being_changed(id));
        match self.judge_times(id, file) {
            Verdict::Changed => return Err(self.file_changed(id)),
            // The write is about to hide what the next opener would have seen.
            verdict if is_quiet && record.own_changes() == own_changes => {
                record.raise_standing(verdict)
            }
            _ => {}
        }
        Ok(())
    }

    pub(crate) fn file_changed(&self, id: RelationId) -> Error {
        Error::FileChanged { relation: self.relation_label(id), path: self.path_of(id) }
    }
}
