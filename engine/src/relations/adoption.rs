//! For a daemon that finds its predecessor's segment: making sure that the disk is as the segment has it.
//!
//! In between, the file system may have been rolled back, or been mounted again without the writes that
//! were not synced. The kernel reports neither.

use super::parts::Relations;
use crate::error::{Error, Result};
use crate::storage::{Access, LogFiles, Storage};
use crate::sys::gentle_file::GentleFile;
use crate::sys::identity::times;
use pagepool_shmem::{RelationEntry, RelationId, RelationKind, Verdict};

/// Compares the disk with an adopted segment.
pub struct Adoption<'a> {
    /// The new daemon's way to files.
    pub storage: &'a Storage,
    /// And to relations.
    pub relations: &'a Relations,
}

impl Adoption<'_> {
    /// Fails if the log or the registry is older than the segment.
    pub fn check_log(&self) -> Result<()> {
        let log = LogFiles::lock(&self.relations.slot).and_then(|files| files.ensure_as_left());
        match log.and_then(|()| self.storage.directory.ensure_registry_is_current()) {
            // A client is at work on them, so the file system has been there all along.
            Err(Error::LockTimeout { .. }) => Ok(()),
            checked => checked,
        }
    }

    /// The files that the pool has written lately, and no other program since.
    fn written_files(&self) -> impl Iterator<Item = (RelationId, &RelationEntry, GentleFile)> {
        let entries = self.relations.slot.segment().used_relations().iter();
        entries
            .filter(|entry| entry.kind() == RelationKind::File && entry.was_writable())
            .filter_map(|entry| {
                let is_recent = entry.syncs().has_unsynced_changes() || !entry.times().is_current();
                let id = entry
                    .id()
                    .filter(|&id| is_recent && self.storage.locks.lock_relation(id).is_ok())?;
                let file = self.storage.files.reopen(id, Access::ReadOnly).ok()?;
                let is_ours = entry.log().is_being_replayed()
                    || times(&file.metadata().ok()?).changed <= entry.times().last_own_change()
                    || self.storage.timestamps.judge_times(id, &file) != Verdict::Changed;
                is_ours.then_some((id, entry, file))
            })
    }

    /// For the only backend: gives logged files the writes that were not synced again.
    pub fn replay_unsynced(&self) -> Result<()> {
        let is_due =
            |entry: &RelationEntry| entry.log().has_base() && entry.syncs().has_unsynced_changes();
        let ids = Vec::from_iter(self.written_files().filter(|it| is_due(it.1)).map(|it| it.0));
        if ids.is_empty() { Ok(()) } else { self.storage.logged.replay(&ids) }
    }

    /// For the only backend: a file that lacks something that the pool has written to it, if there is one.
    pub fn file_that_lost_writes(&self) -> Result<Option<String>> {
        for (id, entry, file) in self.written_files().filter(|it| !it.1.syncs().has_trouble()) {
            let length = file.metadata().map_or(entry.length(), |it| it.len());
            if self.relations.opener.refresher.first_difference(id, &file, length)?.is_some() {
                return Ok(Some(self.relations.slot.cluster().relation_label(id)));
            }
        }
        Ok(None)
    }
}
