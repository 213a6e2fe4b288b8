//! Moving frames between pools, and sharing out the arrays that pools keep their state in.
//!
//! A descriptor's `pool` is the truth. Each pool's size and its places in the members array and the
//! policy arena are derived, and change only while all pools are locked.

use super::state::Pool;
use crate::Result;
use crate::policy::Policies;
use crate::session::Session;
use crate::wait::{Patience, Wait};
use pagepool_policies::Hint;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::{MAX_POOLS, SPARE_FRAMES};
use pagepool_shmem::{FrameId, Geometry, Mode, PoolId, Segment, Tag};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// Times that dirty pages are written and their frames tried again, before the rest is left for later.
const ROUNDS: u32 = 4;
const ALIGNMENT: u64 = 64;

/// The entries of the pool table that can be in use at once: the default and recycle pools, the
/// named ones that fit, and two that are being dropped.
pub(crate) fn usable_pools(geometry: &Geometry) -> usize {
    let named = (geometry.frames / crate::admin::MIN_POOL_FRAMES) as usize;
    if named == 0 { 1 } else { named.min(crate::admin::MAX_NAMED_POOLS) + 4 }
}

/// Room for any policy in each pool, however the frames are shared out.
pub(crate) fn arena_bytes(geometry: &Geometry, policies: &Policies) -> u64 {
    let overhead = policies.largest_state(crate::admin::MIN_POOL_FRAMES) + ALIGNMENT;
    let spares = policies.largest_state(SPARE_FRAMES) + ALIGNMENT;
    policies.largest_state(geometry.frames) + spares + usable_pools(geometry) as u64 * overhead
}

/// Derives every pool's size, members and place in the arena from the descriptors.
pub(super) fn lay_out(segment: &Segment<'_>, policies: &Policies) {
    let mut counts = [0; MAX_POOLS];
    for (descriptor, extra) in segment.descriptors.iter().zip(segment.extras) {
        let count = &mut counts[descriptor.pool().index()];
        extra.position.store(*count, Relaxed);
        *count += 1;
    }
    let (mut first_member, mut state_offset) = (0, 0);
    // The spare frames come first and so never move, which lets their pool stay unlocked.
    let others = (0..MAX_POOLS).filter(|&index| index != PoolId::SPARE.index());
    for index in [PoolId::SPARE.index()].into_iter().chain(others) {
        let (pool, count) = (&segment.pools[index], counts[index]);
        pool.frames.store(count, SeqCst);
        pool.first_member.store(first_member, Relaxed);
        pool.state_offset.store(state_offset, Relaxed);
        first_member += count;
        state_offset +=
            if count == 0 { 0 } else { policies.largest_state(count).next_multiple_of(ALIGNMENT) };
    }
    point(Point::PoolsPlaced);
    for ((frame, descriptor), extra) in segment.frames().zip(segment.extras) {
        let first = segment.pools[descriptor.pool().index()].first_member.load(Relaxed);
        segment.members[(first + extra.position.load(Relaxed)) as usize].store(frame.0, Relaxed);
    }
}

/// One round of handing frames over.
struct Handover<'a> {
    session: &'a Session,
    /// A pool for each frame that is lacking somewhere.
    takers: Vec<PoolId>,
    /// Frames that were chosen but have to be written first.
    dirty: Vec<(Tag, FrameId)>,
    changed: [bool; MAX_POOLS],
}

impl Handover<'_> {
    /// Takes up to `count` frames from `pool`: free ones, then `preferred`, then the coldest.
    fn take_from(&mut self, pool: &mut Pool<'_>, mut count: u32, preferred: &[(Tag, FrameId)]) {
        let (session, id) = (self.session, pool.id);
        let free = Vec::from_iter(pool.free_list().iter());
        let preferred = preferred
            .iter()
            .map(|page| page.1)
            .filter(|&frame| session.descriptor(frame).pool() == id);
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
                session.latches().holder(frame, descriptor.visitors(), &[Mode::Flush]).is_some();
            if descriptor.is_dirty() || is_being_written || session.untag(frame).is_err() {
                self.dirty.push((descriptor.tag(), frame));
            } else if let Some(taker) = self.takers.pop() {
                descriptor.pool.store(taker.0, SeqCst);
                self.changed[taker.index()] = true;
                point(Point::FrameHandedOver);
            }
        }
    }
}

impl Session {
    fn pool_ids(&self) -> impl Iterator<Item = PoolId> + use<> {
        (0..usable_pools(&self.segment().geometry) as u8).map(PoolId)
    }

    /// After a death in [`Session::rebalance`]. Each pool is then rebuilt by its next user.
    #[cold]
    pub(super) fn repair_layout(&self, wait: &mut Wait) -> Result<()> {
        let locks =
            self.pool_ids().map(|id| self.lock_pool_entry(id, wait)).collect::<Result<Vec<_>>>()?;
        let is_changing = &self.segment().header.layout_is_changing;
        if is_changing.load(SeqCst) != 0 {
            locks.iter().for_each(|lock| lock.demand_repair());
            lay_out(self.segment(), self.cluster().policies()?);
            is_changing.store(0, SeqCst);
        }
        Ok(())
    }

    /// Moves frames from the pools that have more than their target to those that have fewer.
    pub(crate) fn rebalance(&self) -> Result<()> {
        let mut dirty = Vec::new();
        for _ in 0..ROUNDS {
            dirty = self.hand_over(&dirty)?;
            if dirty.is_empty() {
                break;
            }
            dirty.sort_unstable();
            self.write_back(&dirty, Patience::Wait)?;
        }
        Ok(())
    }

    /// Gives the pages that have to be written before their frames can move.
    fn hand_over(&self, preferred: &[(Tag, FrameId)]) -> Result<Vec<(Tag, FrameId)>> {
        let (segment, wait) = (self.segment(), &mut Wait::default());
        let policies = self.cluster().policies()?;
        let mut pools =
            self.pool_ids().map(|id| self.lock_pool(id, wait)).collect::<Result<Vec<_>>>()?;
        let sizes =
            |pool: &Pool<'_>| (pool.entry().frames.load(SeqCst), pool.entry().target.load(SeqCst));
        let lacking = |pool: &Pool<'_>| {
            std::iter::repeat_n(pool.id, sizes(pool).1.saturating_sub(sizes(pool).0) as usize)
        };
        let takers = pools.iter().flat_map(lacking).collect();
        let mut handover =
            Handover { session: self, takers, dirty: Vec::new(), changed: [false; MAX_POOLS] };
        if handover.takers.is_empty() {
            return Ok(Vec::new());
        }
        segment.header.layout_is_changing.store(1, SeqCst);
        for pool in &mut pools {
            self.apply_access_log(pool);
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
