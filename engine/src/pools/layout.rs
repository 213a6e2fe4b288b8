//! Sharing out the arrays that pools keep their state in.
//!
//! A descriptor's `pool` is the truth. Each pool's size and its places in the members array and the
//! policy arena are derived, and change only while all pools are locked.

use crate::cluster::Policies;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::{MAX_POOLS, MIN_POOL_FRAMES, SPARE_FRAMES};
use pagepool_shmem::{Geometry, PoolId, Segment};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// The most named pools.
pub const MAX_NAMED_POOLS: usize = 64;

const ALIGNMENT: u64 = 64;

/// The entries of the pool table that can be in use at once: the default and recycle pools, the
/// named ones that fit, and two that are being dropped.
pub(crate) fn usable_pools(geometry: &Geometry) -> usize {
    let named = (geometry.frames / MIN_POOL_FRAMES) as usize;
    if named == 0 { 1 } else { named.min(MAX_NAMED_POOLS) + 4 }
}

/// Room for any policy in each pool, however the frames are shared out.
pub(crate) fn arena_bytes(geometry: &Geometry, policies: &Policies) -> u64 {
    let overhead = policies.largest_state(MIN_POOL_FRAMES) + ALIGNMENT;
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
