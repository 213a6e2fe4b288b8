//! Verifies the segment's invariants while it is in use. Each check holds whatever lock or latch
//! makes its invariant exact, so a busy pool gives no false alarm.

use crate::Result;
use crate::page::Purpose;
use crate::session::Session;
use crate::wait::{Patience, Wait};
use pagepool_shmem::limits::TABLE_PARTITIONS;
use pagepool_shmem::{FrameId, Mode, PoolId, SlotId, Tag};
use std::collections::HashSet;
use std::sync::atomic::Ordering::SeqCst;

impl Session {
    /// What is broken, a line each.
    pub(crate) fn check(&self) -> Result<Vec<String>> {
        self.ensure_live()?;
        self.cluster().reap_dead();
        let mut broken = Vec::new();
        self.check_slots(&mut broken);
        for partition in 0..TABLE_PARTITIONS {
            self.check_partition(partition, &mut broken)?;
        }
        for (pool, _) in (0..)
            .map(PoolId)
            .zip(self.segment().pools)
            .filter(|(_, pool)| pool.frames.load(SeqCst) > 0)
        {
            self.check_pool(pool, &mut broken)?;
        }
        for (frame, _) in self.segment().frames() {
            self.check_frame(frame, &mut broken)?;
        }
        Ok(broken)
    }

    /// Whether `is_left` holds of a slot that is free both before and after the look.
    fn is_left_by(&self, id: SlotId, is_left: impl Fn() -> bool) -> bool {
        self.segment().slots.get(id.index()).is_none_or(|slot| {
            let generation = slot.generation.load(SeqCst);
            !slot.is_taken()
                && is_left()
                && !slot.is_taken()
                && slot.generation.load(SeqCst) == generation
        })
    }

    fn check_slots(&self, broken: &mut Vec<String>) {
        let segment = self.segment();
        for (id, slot) in segment.used_slots() {
            let mut held =
                slot.pinned().map(|held| held.0).chain(slot.claimed()).chain(slot.flushing());
            let holds_any =
                || slot.pinned().count() + slot.claimed().count() + slot.flushing().count() > 0;
            if self.is_left_by(id, || holds_any() || slot.undo_length.load(SeqCst) != 0) {
                broken.push(format!("slot {} is free but has pins or an undo log", id.0));
            }
            if let Some(frame) = held.find(|frame| frame.index() >= segment.descriptors.len()) {
                broken.push(format!("slot {} holds frame {}, which does not exist", id.0, frame.0));
            }
        }
        for lock in segment.locks() {
            if let Some(owner) =
                lock.owner().filter(|&owner| self.is_left_by(owner, || lock.owner() == Some(owner)))
            {
                broken.push(format!("slot {} is free but holds a lock", owner.0));
            }
        }
    }

    fn check_partition(&self, partition: usize, broken: &mut Vec<String>) -> Result<()> {
        let table = self.segment().table;
        let _locked = self.lock_partition(partition)?;
        let mut tagged = 0;
        for (frame, descriptor) in self.segment().frames() {
            let tag = descriptor.tag();
            if tag != Tag::NONE && table.partition(tag) == partition {
                tagged += 1;
                if table.find(tag) != Some(frame) {
                    broken.push(format!(
                        "the page table does not lead to frame {} for its page",
                        frame.0
                    ));
                }
            }
        }
        let chained = table.chained(partition).count();
        if chained != tagged {
            broken.push(format!(
                "part {partition} of the page table has {chained} entries for {tagged} pages"
            ));
        }
        Ok(())
    }

    fn check_pool(&self, id: PoolId, broken: &mut Vec<String>) -> Result<()> {
        let (segment, pool) = (self.segment(), self.lock_pool(id, &mut Wait::default())?);
        let listed: Vec<_> = pool.free_list().iter().take(segment.descriptors.len() + 1).collect();
        let free: HashSet<_> = listed.iter().copied().collect();
        if free.len() != listed.len()
            || free.len() != segment.pools[id.index()].free_frames() as usize
        {
            broken.push(format!("the free list of pool {} has a cycle or a wrong count", id.0));
        }
        for (position, frame) in (0..).zip(pool.members()) {
            let descriptor = self.descriptor(frame);
            if descriptor.pool() != id || pool.position(frame) != position {
                broken.push(format!("pool {} and frame {} disagree on its place", id.0, frame.0));
            }
            if free.contains(&frame) != pool.free_list().contains(frame) {
                broken.push(format!(
                    "frame {} and the free list disagree on whether it is free",
                    frame.0
                ));
            }
            if free.contains(&frame)
                && (descriptor.tag() != Tag::NONE
                    || descriptor.state().is_valid()
                    || descriptor.is_dirty())
            {
                broken.push(format!("frame {} is free but has a page", frame.0));
            }
        }
        Ok(())
    }

    fn check_frame(&self, frame: FrameId, broken: &mut Vec<String>) -> Result<()> {
        let descriptor = self.descriptor(frame);
        if let Some(owner) = descriptor.state().owner() {
            if self.is_left_by(owner, || descriptor.state().owner() == Some(owner)) {
                broken.push(format!(
                    "frame {} is claimed by slot {}, which is free",
                    frame.0, owner.0
                ));
            }
            return Ok(());
        }
        let tag = descriptor.tag();
        if let Ok(hold) =
            self.hold_frame(frame, tag, Mode::Flush, Patience::Try, &mut Wait::default())?
        {
            if self.segment().relation(tag.relation()).is_none() || self.bytes_in_page(tag) == 0 {
                broken.push(format!("frame {} has a page that is in no relation", frame.0));
            }
            self.let_go(hold, Mode::Flush, Purpose::Quiet);
        }
        Ok(())
    }
}
