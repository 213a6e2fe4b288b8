//! Getting an empty frame from a pool, and giving one back.

use super::frames::PassedOver;
use super::ring::Route;
use super::state::{Pool, pool_name};
use crate::page::Claim;
use crate::session::Session;
use crate::wait::{Patience, Wait};
use crate::{Error, Result};
use pagepool_policies::Hint;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{ClaimKind, Flag, FrameId, Mode, PoolId, State, Tag};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

/// How long a victim's write-back by somebody else is waited for, before another victim is tried.
const FLUSHER_PATIENCE: Duration = Duration::from_millis(250);
/// Writes that are tried again, when no victim is left but those that failed before.
const RETRIED_WRITES: u32 = 16;

impl Session {
    /// Claims a frame for `tag` that is invalid and untagged. `None` if somebody else has loaded the
    /// page meanwhile, if the pool has been dropped, or if a try finds no victim.
    pub(super) fn take_frame(
        &self,
        id: PoolId,
        tag: Tag,
        route: Option<&Route>,
        patience: Patience,
    ) -> Result<Option<Claim<'_>>> {
        if let Some(claim) = route.and_then(|route| self.reuse_ring_frame(route, id, tag)) {
            return Ok(Some(claim));
        }
        let (wait, hint) = (&mut Wait::default(), route.map_or(Hint::Normal, |route| route.hint));
        let mut retries_left = None;
        loop {
            let mut pool = self.lock_pool(id, wait)?;
            if id != PoolId::DEFAULT && !pool.entry().is_serving() {
                return Ok(None);
            }
            self.apply_access_log(&mut pool);
            self.collect_strays(&mut pool)?;
            if let Some(claim) = pool.take_free(tag, hint) {
                return Ok(Some(claim));
            }
            pool.frames.retries_failed_writes = retries_left.is_some();
            let (victim, passed_over) = (pool.take_victim(tag, hint), pool.frames.passed_over);
            let is_full_for_good =
                victim.is_none() && !pool.policy().0.evicts() && pool.entry().free_frames() == 0;
            drop(pool);

            if let Some(claim) = victim {
                let Err(error) = self.vacate_or_reject(&claim) else { return Ok(Some(claim)) };
                retries_left = retries_left.map(|left: u32| left - 1);
                if retries_left == Some(0)
                    || matches!(error, Error::LockTimeout { .. }) && wait.is_over(self)
                {
                    return Err(error);
                }
            } else if patience == Patience::Try {
                return Ok(None);
            } else if passed_over.unwritable && passed_over.lsn.is_none() {
                retries_left = Some(RETRIED_WRITES);
            } else if self.look_up(tag)?.is_some() {
                return Ok(None);
            } else if is_full_for_good && self.cluster().reap_dead() == 0 {
                return Err(Error::PoolFull { pool: pool_name(&self.segment().pools[id.index()]) });
            } else {
                self.await_victim(id, passed_over, wait)?;
            }
        }
    }

    /// Makes a victim likelier on the next try, or says why there will be none.
    #[cold]
    fn await_victim(&self, id: PoolId, passed_over: PassedOver, wait: &mut Wait) -> Result<()> {
        self.ensure_live()?;
        if passed_over.no_room {
            return Err(Error::too_many_held());
        }
        if let Some(lsn) = passed_over.lsn {
            return self.flush_log(lsn);
        }
        let pool = || pool_name(&self.segment().pools[id.index()]);
        if self.all_frames_are_pinned(id) && self.segment().pools[id.index()].is_serving() {
            return Err(Error::NoUnpinnedBuffers { pool: pool() });
        }
        if wait.is_over(self) {
            return Err(
                wait.timed_out(format!("a frame of pool {:?}", pool()), "other backends".into())
            );
        }
        wait.back_off();
        Ok(())
    }

    /// Empties a victim, or else gives it back to the policy.
    pub(super) fn vacate_or_reject(&self, claim: &Claim<'_>) -> Result<()> {
        self.vacate(claim).inspect_err(|_| {
            // Failing that, the policy merely takes the old page for the new one.
            if let Ok(mut pool) = self.lock_pool(claim.descriptor().pool(), &mut Wait::default()) {
                pool.reject(claim.frame());
            }
        })
    }

    /// Empties a victim. A dirty one stays in the table until it is written.
    fn vacate(&self, claim: &Claim<'_>) -> Result<()> {
        let (frame, descriptor) = (claim.frame(), claim.descriptor());
        let counters = self.counters(descriptor.pool());
        let wait = &mut Wait::at_most(FLUSHER_PATIENCE);
        while let Some(flusher) =
            self.latches().holder(frame, descriptor.visitors(), &[Mode::Flush])
        {
            // Passing it over next time keeps a stopped writer from holding up every miss.
            self.pause_for_holder(wait, frame, flusher)
                .inspect_err(|_| descriptor.set(Flag::WriteFailed, true))?;
        }
        if descriptor.is_dirty() {
            self.write_claimed(frame)?;
            counters.dirty_evictions.add(1);
        }
        counters.evictions.add(descriptor.state().is_valid().into());
        self.untag(frame)
    }

    /// Invalidates a claimed frame and takes it out of the page table.
    pub(crate) fn untag(&self, frame: FrameId) -> Result<()> {
        let descriptor = self.descriptor(frame);
        let tag = descriptor.tag();
        if tag != Tag::NONE {
            let _locked = self.lock_table(tag)?;
            descriptor.invalidate();
            point(Point::VictimInvalidated);
            self.segment().table.remove(frame);
        }
        self.segment().extras[frame.index()].lsn.store(0, Relaxed);
        Ok(())
    }

    /// Discards the page in a claimed frame, and puts the frame on its pool's free list.
    pub(crate) fn free_frame(&self, claim: Claim<'_>) -> Result<()> {
        let pool = self.free_claimed(claim.frame());
        // Before the lock, so that the next miss can claim every free frame that it sees.
        drop(claim);
        pool.map(drop)
    }

    /// As [`Session::free_frame`], but leaves the frame claimed and its pool locked.
    pub(crate) fn free_claimed(&self, frame: FrameId) -> Result<Pool<'_>> {
        let id = self.descriptor(frame).pool();
        let pool = self.untag(frame).and_then(|()| self.lock_pool(id, &mut Wait::default()));
        let mut pool =
            pool.inspect_err(|_| self.segment().pools[id.index()].has_strays.store(1, SeqCst))?;
        pool.free(frame);
        Ok(pool)
    }

    /// Frees a frame that a death or a failure left with a tag and no page.
    pub(crate) fn free_if_empty(&self, frame: FrameId) -> Result<()> {
        self.ensure_live()?;
        self.claim_if_empty(frame).map_or(Ok(()), |claim| self.free_frame(claim))
    }

    fn claim_if_empty(&self, frame: FrameId) -> Option<Claim<'_>> {
        let is_empty = self.descriptor(frame).state() == State::EMPTY;
        let claim = is_empty.then(|| Claim::new(self, frame, ClaimKind::Evict).ok())??;
        (!claim.descriptor().state().is_valid()).then_some(claim)
    }

    /// Frees the empty frames that a reaper, which takes no lock, had to leave with the policy.
    fn collect_strays(&self, pool: &mut Pool<'_>) -> Result<()> {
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
