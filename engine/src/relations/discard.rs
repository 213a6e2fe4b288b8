//! Claiming all the pages at the end of a relation, to discard them.

use crate::error::{Error, Result};
use crate::pools::Pools;
use crate::slots::{Wait, release_claim};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{ClaimKind, FrameId, Mode, RelationEntry, RelationId, Tag};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// A fence against loads, and a claim on every frame behind it, which nobody else holds.
pub(super) struct Doomed<'a> {
    pools: &'a Pools,
    entry: &'a RelationEntry,
    frames: Vec<FrameId>,
}

impl<'a> Doomed<'a> {
    /// For the holder of the relation's lock: claims the pages that have bytes from `start` on,
    /// waiting up to `patience` for each.
    pub(super) fn claim(
        pools: &'a Pools,
        id: RelationId,
        entry: &'a RelationEntry,
        start: u64,
        patience: Duration,
    ) -> Result<Self> {
        let slot = &pools.slot;
        let (size, length) = (slot.page_size() as u64, entry.length());
        // A count, since a drop claims the pages of two forks.
        slot.latches().slot().has_unlisted_claims.fetch_add(1, SeqCst);
        let mut doomed = Self { pools, entry, frames: Vec::new() };
        if start >= length {
            return Ok(doomed);
        }
        let blocks = (start / size) as u32..length.div_ceil(size) as u32;
        entry.set_fence(Some(blocks.start));
        point(Point::FenceRaised);
        for (tag, frame) in slot.frames_of(id, blocks)? {
            doomed.add(frame, tag, &mut Wait::at_most(patience))?;
        }
        Ok(doomed)
    }

    fn add(&mut self, frame: FrameId, tag: Tag, wait: &mut Wait) -> Result<()> {
        let (slot, latches) = (&self.pools.slot, self.pools.slot.latches());
        let is_there = || slot.descriptor(frame).tag() == tag;
        while let Err(state) = latches.claim_unlisted(frame, ClaimKind::Discard) {
            if !is_there() {
                return Ok(());
            }
            slot.pause_for_claim(wait, frame, state)?;
        }
        if !is_there() {
            release_claim(slot, frame);
            return Ok(());
        }
        self.frames.push(frame);
        point(Point::DiscardClaimed);
        if latches.own_holds(frame) > 0 {
            return Err(Error::SelfDeadlock { what: slot.cluster().describe_frame(frame) });
        }
        let holders = latches.survey(frame);
        while let Some(holder) = latches.holder(frame, holders, Mode::ALL) {
            slot.pause_for_holder(wait, frame, holder)?;
        }
        Ok(())
    }

    pub(super) fn frames(&self) -> impl Iterator<Item = FrameId> {
        self.frames.iter().copied()
    }

    /// Copies of the pages that are in those frames.
    pub(super) fn pages(&self) -> impl Iterator<Item = (Tag, Vec<u8>)> {
        let slot = &self.pools.slot;
        let valid = self.frames().filter(|&frame| slot.descriptor(frame).state().is_valid());
        valid.map(|frame| {
            // SAFETY: the frames are claimed, and nobody holds them.
            (slot.descriptor(frame).tag(), unsafe { &*slot.segment().page(frame) }.to_vec())
        })
    }

    /// Discards every byte from `length` on.
    pub(super) fn cut(&self, length: u64) {
        for frame in self.frames() {
            // SAFETY: `add` claimed the frame and waited until nobody held it, ourselves included.
            unsafe { self.pools.slot.segment().cut(frame, length) };
            point(Point::FrameDiscarded);
        }
    }
}

impl Drop for Doomed<'_> {
    fn drop(&mut self) {
        let slot = &self.pools.slot;
        let mut can_free = true;
        for &frame in self.frames.iter().rev() {
            let descriptor = slot.descriptor(frame);
            if !descriptor.state().is_valid() {
                // After one lock timeout the rest are left for a later miss to collect.
                can_free = can_free && self.pools.free_claimed(frame).is_ok();
                if !can_free {
                    slot.segment().pools[descriptor.pool().index()].has_strays.store(1, SeqCst);
                }
            }
            release_claim(slot, frame);
        }
        slot.latches().slot().has_unlisted_claims.fetch_sub(1, SeqCst);
        // Else the repair lowers it, once the file is in order.
        if !self.entry.lock().needs_repair() {
            self.entry.set_fence(None);
        }
    }
}
