//! Proves that every frame of a pool is pinned. A sweep alone cannot: a few pins that move about
//! could be under the hand each time.

use crate::cluster::Cluster;
use pagepool_shmem::{Counter, FrameId, PoolId, Segment, Slot, SlotId};
use std::sync::atomic::Ordering::SeqCst;

/// What a slot holds, between two readings of a count that each new pin or latch raises.
#[derive(PartialEq, Eq)]
struct Holdings {
    before: (u32, u64),
    frames: Vec<FrameId>,
    after: (u32, u64),
}

impl Holdings {
    fn of(segment: &Segment<'_>, id: SlotId, slot: &Slot) -> Self {
        let activity = || {
            let accesses =
                slot.counters.iter().map(|pool| &pool.reads).chain(&slot.hits).map(Counter::get);
            (slot.generation.load(SeqCst), accesses.fold(0, u64::wrapping_add))
        };
        let before = activity();
        let is_latched =
            |frame: &FrameId| segment.descriptors[frame.index()].state().writer() == Some(id);
        let frames =
            slot.pinned().map(|held| held.0).chain(slot.claimed().filter(is_latched)).collect();
        Self { before, frames, after: activity() }
    }
}

/// Whether live backends whose slots did not change over two scans hold every frame of `pool`.
#[cold]
pub(crate) fn all_frames_are_pinned(cluster: &Cluster, pool: PoolId) -> bool {
    let segment = cluster.segment();
    let scan = || -> Vec<_> {
        segment.used_slots().map(|(id, slot)| Holdings::of(segment, id, slot)).collect()
    };
    let (first, second) = (scan(), scan());
    let steady = first.iter().zip(&second).filter(|(first, second)| first == second);
    let mut pinned: Vec<FrameId> =
        steady.flat_map(|(holdings, _)| &holdings.frames).copied().collect();
    pinned.sort_unstable();
    let mut own_frames = segment.frames().filter(|(_, descriptor)| descriptor.pool() == pool);
    // Reaping comes after the scans, so that it vouches for the backends that they saw.
    cluster.reap_dead() == 0
        && segment
            .used_slots()
            .zip(&second)
            .all(|((_, slot), seen)| slot.generation.load(SeqCst) == seen.after.0)
        && own_frames.all(|(frame, _)| pinned.binary_search(&frame).is_ok())
}
