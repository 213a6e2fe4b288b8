//! Getting changes to the disk: checkpoints, syncs of one relation, and their failures.

use super::handles::Handles;
use super::logging::Marker;
use super::open::{Opener, Opening};
use crate::error::{Error, Result};
use crate::pages::Pages;
use crate::slots::{OwnedSlot, Patience, StillPage};
use crate::storage::{
    Access, DirtyPages, Files, Location, LogFiles, RelationLocks, Syncs, Timestamps, WriteBack,
    is_out_of_reach, record_failure,
};
use crate::sys::standard_streams::StreamsPlugged;
use nix::fcntl::OFlag;
use pagepool_shmem::{RelationEntry, RelationId, Verdict};
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::{fs, io};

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
    /// Does all that it can even after a failure, so that one bad file puts no other at risk.
    pub fn checkpoint(&self) -> Result<()> {
        self.slot.ensure_live()?;
        self.pages.ensure_no_batch("checkpoint")?;
        // The dead would count as having their relations open.
        self.slot.cluster().reap_dead();
        let (logged, log_end) = (&self.locks.logged, self.locks.logged.redo.tail());
        let pages =
            DirtyPages(&self.slot).among(self.slot.segment().frames().map(|(frame, _)| frame));
        let mut outcome = self.write_back.write_back(&pages, Patience::Wait).map(drop);
        let (were_all_written, mut covers_log) = (outcome.is_ok(), logged.redo.flush(log_end));
        for id in self.slot.segment().used_relations().iter().filter_map(RelationEntry::id) {
            // A page that could not be written still needs its records.
            let is_behind =
                || logged.is_logged(id) && DirtyPages(&self.slot).first_of(id).is_some();
            if (were_all_written || !is_behind()) && self.is_out_of_reach_and_not_ours(id) {
                continue;
            }
            self.timestamps.catch_up_on_times(
                id,
                if self.slot.segment().is_open(id) { Verdict::Doubtful } else { Verdict::Changed },
            );
            let is_logged = logged.is_logged(id);
            let sync = || {
                self.locks.relation_length(id)?;
                if is_logged {
                    // A truncate whose record is before `log_end` may not have reached the file yet.
                    drop(self.locks.lock_relation(id)?);
                }
                if is_logged && !were_all_written {
                    // The failure may be another file's, which is no reason to let the log grow.
                    self.write_back.write_back(&DirtyPages(&self.slot).of(id), Patience::Wait)?;
                }
                self.syncs.sync_file(id)
            };
            match sync() {
                // A drop that is under way has taken the file away, and waiting for it shows that.
                Err(Error::FileReplaced { .. })
                    if matches!(self.locks.lock_relation(id), Err(Error::Dropped)) => {}
                Err(Error::Dropped) => {}
                synced if is_logged => covers_log = covers_log.and(synced),
                synced => outcome = outcome.and(synced),
            }
        }
        outcome = outcome.and(self.sync_legacy());
        self.handles.close_idle_files();
        covers_log = covers_log.and(self.syncs.sync_directory());
        if log_end > 0 {
            covers_log = covers_log.and_then(|()| LogFiles::lock(&self.slot)?.advance(log_end));
        }
        outcome.and(covers_log).and(self.slot.ensure_live())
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
        self.syncs.sync_directory()?;
        self.slot.ensure_live()
    }

    /// Once after a segment was lost: syncs every relation of the data directory, opened or not.
    fn sync_legacy(&self) -> Result<()> {
        let (header, dir) = (self.slot.segment().header, self.slot.cluster().dir().path());
        if header.has_unsynced_legacy.load(SeqCst) == 0 {
            return Ok(());
        }
        let plugged = StreamsPlugged::now();
        let names = fs::read_dir(dir).and_then(Iterator::collect::<io::Result<Vec<_>>>);
        let names = names.map_err(|source| Error::io("list", dir, source))?;
        drop(plugged);
        for file in names.iter().filter(|it| it.file_type().is_ok_and(|kind| kind.is_file())) {
            if let Some(location) = file.file_name().to_str().and_then(Location::of_file) {
                self.sync_unopened(&location)?;
            }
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
