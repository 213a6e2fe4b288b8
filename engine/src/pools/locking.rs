//! Locking a pool, which also repairs it and tells its policy what this backend has logged.

use super::access_log::{AccessLog, Event};
use super::layout::{lay_out, usable_pools};
use super::state::Pool;
use crate::cluster::pool_name;
use crate::error::Result;
use crate::slots::{Locked, OwnedSlot, Purpose, Wait};
use pagepool_policies::Notice;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{Descriptor, FrameId, PoolId, Tag};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

/// A piece of bulk work takes at most this share of its pool.
const POOL_SHARE: u32 = 8;

/// How long a full log waits for a pool's lock. After that, history is cheaper to lose than time.
const PATIENCE: Duration = Duration::from_millis(50);

/// One backend's way to the pools' free lists and policies.
pub struct Pools {
    pub(crate) slot: OwnedSlot,
    access_log: AccessLog,
}

impl Pools {
    pub(crate) fn new(slot: &OwnedSlot) -> Self {
        Self { slot: slot.clone(), access_log: AccessLog::new() }
    }

    #[inline]
    pub(super) fn lock_pool_entry(&self, id: PoolId, wait: &mut Wait) -> Result<Locked<'_>> {
        let entry = &self.slot.segment().pools[id.index()];
        self.slot.lock(wait, &entry.lock, &|| format!("the policy of pool {:?}", pool_name(entry)))
    }

    /// Locks a pool, and rebuilds it if its last holder died.
    pub fn lock_pool(&self, id: PoolId, wait: &mut Wait) -> Result<Pool<'_>> {
        let mut locked = self.lock_pool_entry(id, wait)?;
        while locked.needs_repair()
            && self.slot.segment().header.layout_is_changing.load(SeqCst) != 0
        {
            drop(locked);
            self.repair_layout(wait)?;
            locked = self.lock_pool_entry(id, wait)?;
        }
        let needs_repair = locked.needs_repair();
        let mut pool = Pool::new(
            self.slot.segment(),
            self.slot.cluster().policies()?,
            id,
            Some((&self.slot, locked)),
        );
        if needs_repair {
            pool.rebuild();
        }
        Ok(pool)
    }

    /// Switches a pool's policy. Its pages stay, and their history is forgotten.
    pub fn set_policy(&self, id: PoolId, policy: u32) -> Result<()> {
        self.slot.ensure_live()?;
        let mut pool = self.lock_pool(id, &mut Wait::default())?;
        if pool.entry().policy.swap(policy, SeqCst) != policy {
            point(Point::PolicySwitched);
            pool.rebuild();
        }
        Ok(())
    }

    pub(super) fn pool_ids(&self) -> impl Iterator<Item = PoolId> + use<> {
        (0..usable_pools(&self.slot.segment().geometry) as u8).map(PoolId)
    }

    /// After a death in a handover. Each pool is then rebuilt by its next user.
    #[cold]
    fn repair_layout(&self, wait: &mut Wait) -> Result<()> {
        let locks =
            self.pool_ids().map(|id| self.lock_pool_entry(id, wait)).collect::<Result<Vec<_>>>()?;
        let is_changing = &self.slot.segment().header.layout_is_changing;
        if is_changing.load(SeqCst) != 0 {
            locks.iter().for_each(|lock| lock.demand_repair());
            lay_out(self.slot.segment(), self.slot.cluster().policies()?);
            is_changing.store(0, SeqCst);
        }
        Ok(())
    }

    /// Whether the policy of `pool` ever evicts a page.
    pub(crate) fn evicts(&self, pool: PoolId) -> bool {
        let policy = self.slot.segment().pools[pool.index()].policy.load(Relaxed) as usize;
        self.slot.cluster().policies().is_ok_and(|policies| policies.all()[policy].evicts())
    }

    /// The most frames of `pool` that one piece of bulk work takes.
    pub(crate) fn bulk_share(&self, pool: PoolId) -> usize {
        (self.slot.segment().pools[pool.index()].frames.load(Relaxed) / POOL_SHARE).max(1) as usize
    }

    /// Tells the policy of a hit or a release. `cap` is the descriptor's for that kind.
    #[inline(always)]
    pub(crate) fn tell_policy(
        &self,
        frame: FrameId,
        descriptor: &Descriptor,
        cap: u8,
        is_release: bool,
    ) {
        if cap != Notice::LOG_CAP {
            let usage = &descriptor.usage;
            return usage.store(usage.load(Relaxed).saturating_add(1).min(cap), Relaxed);
        }
        if self.access_log.is_full() {
            self.flush_access_log();
        }
        let (tag, pool) = (descriptor.tag(), descriptor.pool());
        self.access_log.push(Event { tag, frame, pool, is_release });
    }

    /// Tells the policies of this backend's logged hits and releases now.
    pub fn flush_access_log(&self) {
        while let Some(id) = self.access_log.first_pool() {
            match self
                .slot
                .ensure_live()
                .and_then(|()| self.lock_pool(id, &mut Wait::at_most(PATIENCE)))
            {
                Ok(mut pool) => self.apply_access_log(&mut pool),
                Err(_) => self.access_log.drain(id, drop),
            }
        }
    }

    #[inline]
    pub(crate) fn apply_access_log(&self, pool: &mut Pool<'_>) {
        self.access_log.drain(pool.id, |event| {
            let descriptor = self.slot.descriptor(event.frame);
            // The page may have left since. While it has its tag, the policy counts it as resident.
            if event.tag != Tag::NONE
                && descriptor.tag() == event.tag
                && descriptor.pool() == event.pool
            {
                let position = pool.position(event.frame);
                let (policy, state, size, frames) = pool.policy();
                if event.is_release {
                    policy.release(state, size, position, frames);
                } else {
                    policy.hit(state, size, position, frames);
                }
            }
        });
    }

    #[inline(always)]
    pub(crate) fn note_release(&self, frame: FrameId, descriptor: &Descriptor, purpose: Purpose) {
        if descriptor.usage.load(Relaxed) < descriptor.release_cap() && purpose == Purpose::Access {
            self.tell_policy_of_release(frame, descriptor);
        }
    }

    #[inline]
    fn tell_policy_of_release(&self, frame: FrameId, descriptor: &Descriptor) {
        self.tell_policy(frame, descriptor, descriptor.release_cap(), true);
    }
}

impl Drop for Pools {
    fn drop(&mut self) {
        self.flush_access_log();
    }
}
