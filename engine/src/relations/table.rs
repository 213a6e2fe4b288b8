//! The relation table: one entry for each file, however many names it has.

use super::pool_lookup::pool_for;
use crate::error::{Error, Result};
use crate::slots::{OwnedSlot, Wait};
use crate::storage::{FoundFile, Location};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{CopyUp, NewRelation, RelationEntry, RelationId, RelationKind, Verdict};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// Finds and adds entries.
pub struct RelationTable {
    pub(super) slot: OwnedSlot,
}

impl RelationTable {
    /// For the holder of the table's lock: the entry of this kind for the file that was found at
    /// `location`.
    pub(crate) fn find_entry(
        &self,
        location: &Location,
        found: &FoundFile,
        kind: RelationKind,
    ) -> Option<RelationId> {
        let (cluster, segment) = (self.slot.cluster(), self.slot.segment());
        let mut same_inode =
            segment.relations_by_inode().find(found.identity.inode).filter_map(|index| {
                let entry = &segment.relations[index];
                entry.id().filter(|_| entry.kind() == kind).map(|id| (id, entry))
            });
        let exact = same_inode.find(|(_, entry)| entry.identity() == found.identity);
        let (id, entry) = exact.or_else(|| {
            let mut there = cluster.relations_at(&location.bytes);
            there.find(|(_, entry)| entry.kind() == kind && found.belongs_to(entry))
        })?;
        if exact.is_none() {
            // It is most likely the same, but only the bytes can tell.
            entry.times().raise_standing(Verdict::Doubtful);
            segment.relations_by_inode().list(id.index(), found.identity.inode);
            entry.follow_copy_up(found.identity);
        }
        if entry.copy_up() == CopyUp::GetsNewInode && !cluster.has_path(id, &location.bytes) {
            // Its names would part at a copy-up, and one relation cannot follow both.
            entry.set_copy_up(CopyUp::Never);
        }
        Some(id)
    }

    /// For the holder of the table's lock, or the only user of a local segment. `complete` fills in
    /// what else has to be there before anybody sees the entry.
    pub(crate) fn add_entry(
        &self,
        location: &Location,
        new: NewRelation,
        complete: impl FnOnce(&RelationEntry),
    ) -> Result<RelationId> {
        let (segment, pool) =
            (self.slot.segment(), pool_for(self.slot.cluster(), &location.bytes)?);
        let is_held = |index| !segment.id_holders(index).is_empty();
        let first = segment.header.first_free_relation.load(SeqCst) as usize;
        let mut indexes = (first..segment.relations.len()).chain(0..first);
        let Some(index) = indexes.find(|&it| segment.relations[it].is_reusable(|| is_held(it)))
        else {
            let limit = segment.geometry.max_relations;
            return Err(Error::LimitReached {
                what: "relation entries",
                limit,
                setting: "max_relations",
            });
        };
        segment.header.first_free_relation.store(index as u32, SeqCst);
        segment.header.relations_used.fetch_max(index as u32 + 1, SeqCst);
        let entry = &segment.relations[index];
        let id = entry.create(index as u16, is_held(index), new, pool);
        segment.openers(index).clear();
        segment.relations_by_inode().list(index, new.identity.inode);
        self.slot.cluster().set_path(id, &location.bytes);
        self.note_use(id);
        complete(entry);
        point(Point::RelationFilled);
        entry.publish(id);
        point(Point::RelationPublished);
        Ok(id)
    }

    pub(super) fn note_use(&self, id: RelationId) {
        let now = self.slot.segment().header.relation_clock.fetch_add(1, Relaxed);
        self.slot.segment().relations[id.index()].note_use(now);
    }

    /// For the holder of the table's lock: the loader relation or cache of this name.
    pub(crate) fn find_by_name(&self, location: &Location) -> Option<RelationId> {
        let mut there = self.slot.cluster().relations_at(&location.bytes);
        let found =
            there.find(|(_, it)| matches!(it.kind(), RelationKind::Loader | RelationKind::Cache));
        found.map(|(id, _)| id)
    }

    /// The same for anybody.
    pub(super) fn look_up_name(&self, location: &Location) -> Result<Option<RelationId>> {
        self.slot
            .lock_relation_table(&mut Wait::default())
            .map(|_locked| self.find_by_name(location))
    }

    /// The relations with a file that are known by the path `location`.
    pub(super) fn files_at(&self, location: &Location) -> Result<Vec<RelationId>> {
        let _locked = self.slot.lock_relation_table(&mut Wait::default())?;
        let there = self.slot.cluster().relations_at(&location.bytes);
        Ok(there
            .filter(|(_, entry)| entry.kind() == RelationKind::File)
            .map(|(id, _)| id)
            .collect())
    }
}
