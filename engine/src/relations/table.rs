//! The relation table: one entry for each file, however many names it has.

use super::pool_lookup::pool_for;
use crate::error::{Error, Result};
use crate::slots::{Locked, OwnedSlot, Wait};
use crate::storage::{FoundFile, Location};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::MAX_PATH;
use pagepool_shmem::{CopyUp, FileIdentity, RelationEntry, RelationId, Verdict};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// Finds and adds entries.
pub struct RelationTable {
    pub(super) slot: OwnedSlot,
}

impl RelationTable {
    /// For the holder of the table's lock: the entry of the file that was found at `location`. With
    /// `is_mirror` it is that of the file's mirror.
    pub(crate) fn find_entry(
        &self,
        location: &Location,
        found: &FoundFile,
        is_mirror: bool,
    ) -> Option<RelationId> {
        let path = self.slot.cluster().dir().path().join(OsStr::from_bytes(&location.bytes));
        let entries = self.slot.segment().used_relations().iter();
        let entries = entries.filter_map(|entry| Some((entry.id()?, entry)));
        let mut entries = entries.filter(|(_, entry)| entry.has_loader() == is_mirror);
        let exact = entries.clone().find(|(_, entry)| entry.identity.get() == found.identity);
        let (id, entry) = exact.or_else(|| {
            entries.find(|&(id, entry)| {
                found.belongs_to(entry) && self.slot.cluster().has_path(id, &path)
            })
        })?;
        if exact.is_none() {
            entry.identity.set(found.identity);
            // It is most likely the same, but only the bytes can tell.
            entry.times.raise_standing(Verdict::Doubtful);
        }
        if entry.copy_up() == CopyUp::GetsNewInode && !self.slot.cluster().has_path(id, &path) {
            // Its names would part at a copy-up, and one relation cannot follow both.
            entry.set_copy_up(CopyUp::Never);
        }
        Some(id)
    }

    pub(crate) fn lock_relation_table(&self, wait: &mut Wait) -> Result<Locked<'_>> {
        // An entry is published by its last store, so a death leaves nothing half made.
        let lock = &self.slot.segment().header.relations_lock.0;
        self.slot.lock_without_repair(wait, lock, &|| "the relation table".into())
    }

    /// For the holder of the table's lock, or the only user of a local segment. `complete` fills in
    /// what else has to be there before anybody sees the entry.
    pub(crate) fn add_entry(
        &self,
        location: &Location,
        identity: FileIdentity,
        (length, run_pages): (u64, u32),
        complete: impl FnOnce(&RelationEntry),
    ) -> Result<RelationId> {
        let (segment, pool) =
            (self.slot.segment(), pool_for(self.slot.cluster(), &location.bytes)?);
        let is_held = |index| !segment.id_holders(index).is_empty();
        let mut entries = segment.relations.iter().enumerate();
        let Some((index, entry)) = entries.find(|&(index, it)| it.is_reusable(|| is_held(index)))
        else {
            let limit = segment.geometry.max_relations;
            return Err(Error::LimitReached {
                what: "relation entries",
                limit,
                setting: "max_relations",
            });
        };
        segment.header.relations_used.fetch_max(index as u32 + 1, SeqCst);
        let id = entry.next_id(index as u16, is_held(index));
        segment.openers(index).clear();
        segment.paths[index].set(&location.bytes);
        entry.reset(identity, length, run_pages, pool);
        self.note_use(id);
        complete(entry);
        point(Point::RelationFilled);
        entry.set_id(Some(id));
        point(Point::RelationPublished);
        Ok(id)
    }

    pub(super) fn note_use(&self, id: RelationId) {
        let now = self.slot.segment().header.relation_clock.fetch_add(1, Relaxed);
        self.slot.segment().relations[id.index()].last_used.store(now, SeqCst);
    }

    /// The loader relation of this name.
    pub(crate) fn find_loader(&self, location: &Location) -> Option<RelationId> {
        let mut entries =
            self.slot.segment().used_relations().iter().zip(self.slot.segment().paths);
        entries.find_map(|(entry, path)| {
            entry.id().filter(|_| {
                entry.has_loader()
                    && entry.identity.get() == FileIdentity::default()
                    && *path.get(&mut [0; MAX_PATH]) == *location.bytes
            })
        })
    }
}
