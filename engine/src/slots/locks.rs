//! The locks in the segment, and the lookups that need the page table's.
//!
//! Take them in this order: relations by their ids, then claims, then the data directory, then the relation
//! table, then a relation's sync lock, one of the redo log's or pools, then one partition of the page table.
//! Out of order, use `try_lock`.

use super::owned_slot::OwnedSlot;
use super::wait::{Wait, wake_sleepers};
use crate::error::Result;
use pagepool_shmem::{FrameId, Lock, RelationId, Tag};
use std::ops::Range;

/// A lookup in the page table costs about as much as a look at this many descriptors.
const LOOKUP_COST: usize = 16;

/// A lock that is held until this is dropped.
pub struct Locked<'a> {
    lock: &'a Lock,
    /// A lock that a destructor takes during a panic is not interrupted by that panic.
    was_panicking: bool,
}

impl<'a> Locked<'a> {
    #[inline]
    fn taken(lock: &'a Lock) -> Self {
        Self { lock, was_panicking: std::thread::panicking() }
    }

    /// Whether a holder died or panicked, so that what the lock guards must be rebuilt.
    #[inline]
    pub(crate) fn needs_repair(&self) -> bool {
        self.lock.needs_repair()
    }

    pub(crate) fn demand_repair(&self) {
        self.lock.demand_repair();
    }

    pub(crate) fn repaired(&self) {
        self.lock.repaired();
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        if std::thread::panicking() && !self.was_panicking {
            self.lock.demand_repair();
        }
        self.lock.unlock();
        wake_sleepers(&self.lock.sleepers, &self.lock.word);
    }
}

/// The lock of one part of the page table at a time. Neighbouring pages mostly share it.
pub(crate) struct TableLock<'a> {
    slot: &'a OwnedSlot,
    held: Option<(usize, Locked<'a>)>,
}

impl<'a> TableLock<'a> {
    #[inline]
    pub(crate) fn new(slot: &'a OwnedSlot) -> Self {
        Self { slot, held: None }
    }

    /// Makes it the lock that covers `tag`.
    #[inline]
    pub(crate) fn cover(&mut self, tag: Tag) -> Result<()> {
        let partition = self.slot.segment().table.partition(tag);
        if self.held.as_ref().is_none_or(|(held, _)| *held != partition) {
            self.held = None;
            self.held = Some((partition, self.slot.lock_partition(partition)?));
        }
        Ok(())
    }
}

impl OwnedSlot {
    /// Takes `lock`. The caller repairs what it guards if it `needs_repair`.
    #[inline]
    pub(crate) fn lock<'a>(
        &self,
        wait: &mut Wait,
        lock: &'a Lock,
        what: &dyn Fn() -> String,
    ) -> Result<Locked<'a>> {
        if lock.try_lock(self.latches().me()).is_err() {
            self.wait_for_lock(wait, lock, what)?;
        }
        Ok(Locked::taken(lock))
    }

    /// Takes `lock` if that needs no wait.
    pub(crate) fn try_lock<'a>(&self, lock: &'a Lock) -> Option<Locked<'a>> {
        lock.try_lock(self.latches().me()).ok().map(|()| Locked::taken(lock))
    }

    /// Takes a lock whose holder can die at any step and leave nothing to repair.
    pub(crate) fn lock_without_repair<'a>(
        &self,
        wait: &mut Wait,
        lock: &'a Lock,
        what: &dyn Fn() -> String,
    ) -> Result<Locked<'a>> {
        let locked = self.lock(wait, lock, what)?;
        if locked.needs_repair() {
            locked.repaired();
        }
        Ok(locked)
    }

    /// Locks one part of the page table, and repairs it if need be.
    pub fn lock_partition(&self, partition: usize) -> Result<Locked<'_>> {
        let segment = self.segment();
        let lock = &segment.header.table_locks[partition].0;
        let locked = self.lock(&mut Wait::default(), lock, &|| "the page table".into())?;
        if locked.needs_repair() {
            segment.table.rebuild(partition);
            locked.repaired();
        }
        Ok(locked)
    }

    /// Locks the relation table, and repairs its indexes if need be. An entry is published by its last
    /// store, so a death leaves none half made.
    pub(crate) fn lock_relation_table(&self, wait: &mut Wait) -> Result<Locked<'_>> {
        let segment = self.segment();
        let locked =
            self.lock(wait, &segment.header.relations_lock.0, &|| "the relation table".into())?;
        if locked.needs_repair() {
            segment.relations_by_inode().rebuild();
            segment.relations_by_path().rebuild();
            locked.repaired();
        }
        Ok(locked)
    }

    /// Locks the part of the page table that covers `tag`.
    pub(crate) fn lock_table(&self, tag: Tag) -> Result<Locked<'_>> {
        self.lock_partition(self.segment().table.partition(tag))
    }

    /// The frame tagged `tag`. Unlike a probe's, this `None` is true at some moment of the call.
    pub(crate) fn look_up(&self, tag: Tag) -> Result<Option<FrameId>> {
        if let Some((frame, _)) = self.segment().table.probe(tag) {
            return Ok(Some(frame));
        }
        let _locked = self.lock_table(tag)?;
        Ok(self.segment().table.find(tag))
    }

    /// The frames tagged with `blocks` of a relation. The work grows with the smaller of the range
    /// and the pool.
    pub(crate) fn frames_of(
        &self,
        id: RelationId,
        blocks: Range<u32>,
    ) -> Result<Vec<(Tag, FrameId)>> {
        let segment = self.segment();
        if blocks.len() < segment.descriptors.len() / LOOKUP_COST {
            let found =
                |tag| self.look_up(tag).map(|frame| frame.map(|frame| (tag, frame))).transpose();
            return blocks.map(|block| Tag::new(id, block)).filter_map(found).collect();
        }
        let tagged = segment.frames().map(|(frame, descriptor)| (descriptor.tag(), frame));
        let mut frames: Vec<_> = tagged
            .filter(|(tag, _)| tag.relation() == id && blocks.contains(&tag.block()))
            .collect();
        frames.sort_unstable();
        Ok(frames)
    }
}
