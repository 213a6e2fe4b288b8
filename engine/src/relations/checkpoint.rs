//! Getting changes to the disk: checkpoints, syncs of one relation, and their failures.

use super::handles::Handles;
use super::logging::Marker;
use super::open::{Opener, Opening};
use crate::error::{Error, Result};
use crate::pages::Pages;
use crate::slots::{OwnedSlot, Patience, StillPage};
use crate::storage::{
    Access, DirtyPages, FileStates, Files, Location, LogFiles, RelationLocks, Syncs, Timestamps,
    WriteBack, is_file, is_out_of_reach, list, record_failure,
};
use nix::fcntl::OFlag;
use pagepool_shmem::{RelationEntry, RelationId, Verdict};
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

/// Writes and syncs relations.
pub struct Checkpointer {
    pub(super) slot: OwnedSlot,
    pub(super) files: Rc<Files>,
    pub(super) timestamps: Rc<Timestamps>,
    pub(super) syncs: Rc<Syncs>,
    pub(super) write_back: Rc<WriteBack>,
    pub(super) locks: Rc<RelationLocks>,
    pub(super) pages: Rc<Pages>,
    pub(super) handles: Rc<Handles>,
    pub(super) opener: Rc<Opener>,
    pub(super) marker: Rc<Marker>,
}

impl Checkpointer {
    /// Gives the position that the log's start will move to, with the files' states there.
    pub(super) fn begin(&self) -> Result<FileStates> {
        self.slot.ensure_live()?;
        self.pages.ensure_no_batch("checkpoint")?;
        // The dead would count as having their relations open.
        self.slot.cluster().reap_dead();
        Ok(self.locks.logged.redo.begin_checkpoint())
    }

    /// Does all that it can even after a failure, so that one bad file puts no other at risk.
    pub fn checkpoint(&self) -> Result<()> {
        let (logged, states) = (&self.locks.logged, self.begin()?);
        let pages =
            DirtyPages(&self.slot).among(self.slot.segment().frames().map(|(frame, _)| frame));
        let mut outcome = self.write_back.write_back(&pages, Patience::Wait).map(drop);
        let (were_all_written, mut covers_log) =
            (outcome.is_ok(), logged.redo.flush(states.position));
        for id in self.slot.segment().used_relations().iter().filter_map(RelationEntry::id) {
            match logged.is_logged(id) {
                // The failure may be another file's, which is no reason to let the log grow.
                true => covers_log = covers_log.and(self.sync_written(id, !were_all_written)),
                false => outcome = outcome.and(self.sync_written(id, false)),
            }
        }
        outcome.and(self.sync_legacy()).and(self.end(&states, covers_log))
    }

    /// Ends a checkpoint of the logged relations alone, whose pages are written or logged again.
    pub(super) fn sync_logged(&self, states: &FileStates) -> Result<()> {
        let logged = &self.locks.logged;
        let ids = self.slot.segment().used_relations().iter().filter_map(RelationEntry::id);
        let synced = ids.filter(|&id| logged.is_logged(id)).map(|id| self.sync_written(id, false));
        self.end(states, synced.fold(logged.redo.flush(states.position), Result::and))
    }

    fn end(&self, states: &FileStates, mut covers_log: Result<()>) -> Result<()> {
        self.handles.close_idle_files();
        covers_log = covers_log.and(self.syncs.sync_directory());
        if states.position > 0 {
            covers_log = covers_log.and_then(|()| LogFiles::lock(&self.slot)?.advance(states));
        }
        covers_log.and(self.slot.ensure_live())
    }

    /// Syncs a relation for a checkpoint. With `writes_again` it first makes sure of its dirty pages.
    fn sync_written(&self, id: RelationId, writes_again: bool) -> Result<()> {
        // A page that could not be written still needs its records.
        let is_behind = writes_again && DirtyPages(&self.slot).first_of(id).is_some();
        if !is_behind && self.is_out_of_reach_and_not_ours(id) {
            return Ok(());
        }
        self.timestamps.catch_up_on_times(
            id,
            if self.slot.segment().is_open(id) { Verdict::Doubtful } else { Verdict::Changed },
        );
        let sync = || {
            self.locks.relation_length(id)?;
            if self.locks.logged.is_logged(id) {
                // A truncate whose record the checkpoint covers may not have reached the file yet.
                drop(self.locks.lock_relation(id)?);
            }
            if is_behind {
                self.write_back.write_back(&DirtyPages(&self.slot).of(id), Patience::Wait)?;
            }
            self.syncs.sync_file(id)
        };
        match sync() {
            // A drop that is under way has taken the files away, and waiting for it shows that.
            Err(Error::FileReplaced { .. } | Error::Io { .. })
                if matches!(self.locks.lock_relation(id), Err(Error::Dropped)) =>
            {
                Ok(())
            }
            Err(Error::Dropped) => Ok(()),
            synced => synced,
        }
    }

    /// Whether the file cannot be opened any more, and this segment has nothing in it to sync.
    fn is_out_of_reach_and_not_ours(&self, id: RelationId) -> bool {
        let entry = &self.slot.segment().relations[id.index()];
        entry.syncs().has_only_inherited_changes() && self.files.file(id, Access::ReadOnly).is_err()
    }

    /// Writes a relation's dirty pages and syncs its file.
    pub fn sync_relation(&self, id: RelationId) -> Result<()> {
        self.pages.ensure_no_batch("sync")?;
        if self.slot.cluster().is_local() {
            return Ok(());
        }
        self.locks.relation_length(id)?;
        self.write_back.write_back(&DirtyPages(&self.slot).of(id), Patience::Wait)?;
        DirtyPages(&self.slot).review_map(id);
        let entry = self.slot.segment().relation(id).ok_or(Error::Dropped)?;
        let is_untouched = || {
            let open = self.files.file(id, Access::ReadOnly);
            open.ok()
                .is_none_or(|open| self.timestamps.judge_times(id, &open.file) == Verdict::Same)
        };
        if !entry.has_loader() && !entry.syncs().has_unsynced_changes() && !is_untouched() {
            entry.syncs().inherit_changes();
        }
        self.syncs.sync_file(id)?;
        // A recovery ends with the length that the log has.
        if self.locks.logged.is_logged(id) {
            self.locks.logged.redo.make_durable()?;
        }
        self.syncs.sync_directory()?;
        self.slot.ensure_live()
    }

    /// Once after a segment was lost: syncs every relation of the data directory, opened or not.
    fn sync_legacy(&self) -> Result<()> {
        let (header, dir) = (self.slot.segment().header, self.slot.cluster().dir());
        if header.has_unsynced_legacy.load(SeqCst) == 0 {
            return Ok(());
        }
        for name in list(dir, "")?.iter().filter(|name| is_file(dir, name)) {
            Location::of_file(name).iter().try_for_each(|location| self.sync_unopened(location))?;
        }
        header.directory_changes.fetch_add(1, SeqCst);
        header.has_unsynced_legacy.store(0, SeqCst);
        Ok(())
    }

    fn sync_unopened(&self, location: &Location) -> Result<()> {
        let file = match self.files.open_file(&location.bytes, OFlag::O_RDONLY) {
            Err(error) if is_out_of_reach(&error) => return Ok(()),
            file => file.map_err(|source| Error::io("open", &*location.label, source))?,
        };
        let Err(error) = self.syncs.sync_data(&file) else { return Ok(()) };
        // Linux reports it once, so it has to stick to an entry.
        let opened = self.opener.open_relation(location, Opening::UNVERIFIED)?;
        record_failure(&self.slot.segment().relations[opened.id.index()], &error);
        self.syncs.sync_file(opened.id)
    }

    /// Forgets that a sync of the relation failed, and has its resident pages written again. A logged
    /// relation gets all that it may have lost from the log.
    pub fn clear_sync_error(&self, id: RelationId) -> Result<()> {
        let blocks = self.locks.relation_blocks(id)?;
        let entry = self.slot.segment().relation(id).ok_or(Error::Dropped)?;
        if !entry.syncs().has_trouble() {
            return Ok(());
        }
        if self.locks.logged.is_logged(id) {
            self.marker.replay(id)?;
        }
        let ours = if entry.was_writable() { 0..blocks } else { 0..0 };
        for (tag, frame) in self.slot.frames_of(id, ours)? {
            if let Some(page) = StillPage::take(&self.slot, (tag, frame), Patience::Wait)? {
                page.descriptor().dirty.store(1, SeqCst);
                // Afterwards, since a review of the map does not notice a share latch.
                self.slot.segment().list_as_dirty(frame);
            }
        }
        let _locked = self.syncs.lock_syncs(id, entry)?;
        entry.syncs().clear_trouble();
        Ok(())
    }

    /// Settles an [`Error::FileChanged`] by writing the pool's dirty pages over the file.
    pub fn overrule_outside_change(&self, location: &Location) -> Result<()> {
        // A relation that is open is written without a look at its timestamps.
        let opened = self.opener.open_relation(location, Opening::UNVERIFIED)?;
        self.write_back.write_back(&DirtyPages(&self.slot).of(opened.id), Patience::Wait)?;
        let entry = self.slot.segment().relation(opened.id).ok_or(Error::Dropped)?;
        entry.times().set_standing(Verdict::Doubtful);
        Ok(())
    }
}
