//! Giving frames back to their pools.

use super::locking::Pools;
use super::state::Pool;
use crate::error::Result;
use crate::slots::{Claim, TableLock, Wait};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{ClaimKind, FrameId, State, Tag};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

impl Pools {
    /// Invalidates a claimed frame and takes it out of the page table.
    pub(crate) fn untag(&self, frame: FrameId) -> Result<()> {
        self.untag_under(&mut TableLock::new(&self.slot), frame)
    }

    /// The same for one of many frames.
    #[inline]
    pub(crate) fn untag_under(&self, lock: &mut TableLock<'_>, frame: FrameId) -> Result<()> {
        let descriptor = self.slot.descriptor(frame);
        let tag = descriptor.tag();
        if tag != Tag::NONE {
            lock.cover(tag)?;
            descriptor.invalidate();
            point(Point::VictimInvalidated);
            self.slot.segment().table.remove(frame);
        }
        let extra = &self.slot.segment().extras[frame.index()];
        extra.lsn.store(0, Relaxed);
        extra.origin.store(0, Relaxed);
        Ok(())
    }

    /// Discards the page in a claimed frame, and puts the frame on its pool's free list.
    pub(crate) fn free_frame(&self, claim: Claim<'_>) -> Result<()> {
        let pool = self.free_claimed(claim.frame());
        // Before the lock, so that the next miss can claim every free frame that it sees.
        drop(claim);
        pool.map(drop)
    }

    /// As [`Pools::free_frame`], but leaves the frame claimed and its pool locked.
    pub(crate) fn free_claimed(&self, frame: FrameId) -> Result<Pool<'_>> {
        let id = self.slot.descriptor(frame).pool();
        let pool = self.untag(frame).and_then(|()| self.lock_pool(id, &mut Wait::default()));
        let mut pool = pool
            .inspect_err(|_| self.slot.segment().pools[id.index()].has_strays.store(1, SeqCst))?;
        pool.free(frame);
        Ok(pool)
    }

    /// Frees a frame that a death or a failure left with a tag and no page.
    pub(crate) fn free_if_empty(&self, frame: FrameId) -> Result<()> {
        self.slot.ensure_live()?;
        self.claim_if_empty(frame).map_or(Ok(()), |claim| self.free_frame(claim))
    }

    fn claim_if_empty(&self, frame: FrameId) -> Option<Claim<'_>> {
        let is_empty = self.slot.descriptor(frame).state() == State::EMPTY;
        let claim = is_empty.then(|| Claim::new(&self.slot, frame, ClaimKind::Evict).ok())??;
        (!claim.descriptor().state().is_valid()).then_some(claim)
    }

    /// Frees the empty frames that a reaper, which takes no lock, had to leave with the policy.
    pub(crate) fn collect_strays(&self, pool: &mut Pool<'_>) -> Result<()> {
        let has_strays = &pool.entry().has_strays;
        if has_strays.load(Relaxed) != 0 && has_strays.swap(0, SeqCst) != 0 {
            let free_list = pool.free_list();
            for frame in pool.members().filter(|&frame| !free_list.contains(frame)) {
                if let Some(_claim) = self.claim_if_empty(frame) {
                    self.untag(frame)?;
                    pool.free(frame);
                }
            }
        }
        Ok(())
    }
}
