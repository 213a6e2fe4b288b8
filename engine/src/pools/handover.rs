//! Moving frames between pools.

use super::evict::Evictor;
use super::layout::lay_out;
use super::locking::Pools;
use super::state::Pool;
use crate::error::Result;
use crate::slots::{Patience, Wait};
use pagepool_policies::Hint;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::MAX_POOLS;
use pagepool_shmem::{FrameId, Mode, PoolId, Tag};
use std::sync::atomic::Ordering::SeqCst;

/// Times that dirty pages are written and their frames tried again, before the rest is left for later.
const ROUNDS: u32 = 4;

/// One round of handing frames over.
struct Handover<'a> {
    pools: &'a Pools,
    /// A pool for each frame that is lacking somewhere.
    takers: Vec<PoolId>,
    /// Frames that were chosen but have to be written first.
    dirty: Vec<(Tag, FrameId)>,
    changed: [bool; MAX_POOLS],
}

impl Handover<'_> {
    /// Takes up to `count` frames from `pool`: free ones, then `preferred`, then the coldest.
    fn take_from(&mut self, pool: &mut Pool<'_>, mut count: u32, preferred: &[(Tag, FrameId)]) {
        let (slot, id) = (&self.pools.slot, pool.id);
        let free = Vec::from_iter(pool.free_list().iter());
        let preferred = preferred
            .iter()
            .map(|page| page.1)
            .filter(|&frame| slot.descriptor(frame).pool() == id);
        // The highest first, so that the pool keeps its first frames.
        let mut first_choice = free.into_iter().rev().chain(preferred);
        let mut last_choice = pool.members();
        let mut asks_policy = true;
        while count > 0 {
            let claim = if let Some(frame) = first_choice.next() {
                pool.frames.claim_unpinned(frame)
            } else if asks_policy {
                let victim = pool.take_victim(Tag::NONE, Hint::Normal);
                asks_policy = victim.is_some();
                victim
            } else if let Some(frame) = last_choice.next() {
                // For a policy that never evicts, and for pages that it has passed over.
                (!pool.free_list().contains(frame))
                    .then(|| pool.frames.claim_unpinned(frame))
                    .flatten()
            } else {
                break;
            };
            let Some(claim) = claim.filter(|claim| claim.descriptor().pool() == id) else {
                continue;
            };
            let (frame, descriptor) = (claim.frame(), claim.descriptor());
            // This only hides it from the policy, which is rebuilt before anybody else sees it.
            pool.free(frame);
            self.changed[id.index()] = true;
            count -= 1;
            let is_being_written =
                slot.latches().holder(frame, descriptor.visitors(), &[Mode::Flush]).is_some();
            if descriptor.is_dirty() || is_being_written || self.pools.untag(frame).is_err() {
                self.dirty.push((descriptor.tag(), frame));
            } else if let Some(taker) = self.takers.pop() {
                descriptor.pool.store(taker.0, SeqCst);
                self.changed[taker.index()] = true;
                point(Point::FrameHandedOver);
            }
        }
    }
}

impl Evictor {
    /// Moves frames from the pools that have more than their target to those that have fewer.
    pub(crate) fn rebalance(&self) -> Result<()> {
        let mut dirty = Vec::new();
        for _ in 0..ROUNDS {
            dirty = self.hand_over(&dirty)?;
            if dirty.is_empty() {
                break;
            }
            dirty.sort_unstable();
            self.write_back.write_back(&dirty, Patience::Wait)?;
        }
        Ok(())
    }

    /// Gives the pages that have to be written before their frames can move.
    fn hand_over(&self, preferred: &[(Tag, FrameId)]) -> Result<Vec<(Tag, FrameId)>> {
        let (segment, wait) = (self.slot.segment(), &mut Wait::default());
        let policies = self.slot.cluster().policies()?;
        let mut pools = self
            .pools
            .pool_ids()
            .map(|id| self.pools.lock_pool(id, wait))
            .collect::<Result<Vec<_>>>()?;
        let sizes =
            |pool: &Pool<'_>| (pool.entry().frames.load(SeqCst), pool.entry().target.load(SeqCst));
        let lacking = |pool: &Pool<'_>| {
            std::iter::repeat_n(pool.id, sizes(pool).1.saturating_sub(sizes(pool).0) as usize)
        };
        let takers = pools.iter().flat_map(lacking).collect();
        let mut handover =
            Handover { pools: &self.pools, takers, dirty: Vec::new(), changed: [false; MAX_POOLS] };
        if handover.takers.is_empty() {
            return Ok(Vec::new());
        }
        segment.header.layout_is_changing.store(1, SeqCst);
        for pool in &mut pools {
            self.pools.apply_access_log(pool);
            let (frames, target) = sizes(pool);
            handover.take_from(pool, frames.saturating_sub(target), preferred);
        }
        if handover.changed.contains(&true) {
            // The other pools keep their history, at a new place in the arena.
            let keep = |pool: &mut Pool<'_>| {
                (!handover.changed[pool.id.index()]).then(|| pool.state().to_vec())
            };
            let states = Vec::from_iter(pools.iter_mut().map(keep));
            lay_out(segment, policies);
            for (pool, state) in pools.iter_mut().zip(states) {
                pool.follow_layout();
                match state {
                    Some(state) => pool.state().copy_from_slice(&state),
                    None => pool.rebuild(),
                }
            }
        }
        segment.header.layout_is_changing.store(0, SeqCst);
        Ok(handover.dirty)
    }
}
