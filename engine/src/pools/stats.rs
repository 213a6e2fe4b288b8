//! The counters of the pools. Nothing is locked, so figures may be a moment apart.

use crate::cluster::{Cluster, Policies, pool_name};
use pagepool_shmem::limits::MAX_POOLS;
use pagepool_shmem::{PoolCounters, PoolId};
use serde::{Deserialize, Serialize};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// The counters of a daemon.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stats {
    /// Each pool, the default one first.
    pub pools: Vec<PoolStats>,
    /// The redo log.
    #[serde(default)]
    pub log: LogStats,
}

/// The counters of the redo log.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LogStats {
    /// Bytes that were logged since the segment was made.
    pub written_bytes: u64,
    /// Those of them that are not on disk yet.
    pub unflushed_bytes: u64,
    /// Those of them that came after the last checkpoint, and that a recovery would replay.
    pub replay_bytes: u64,
    /// Flushes, of which one can serve many commits.
    pub syncs: u64,
}

/// The counters of the redo log.
pub fn log_stats(cluster: &Cluster) -> LogStats {
    let redo = &cluster.segment().header.redo;
    let [start, flushed, tail, syncs] =
        [&redo.start, &redo.flushed, &redo.tail, &redo.syncs].map(|it| it.load(SeqCst));
    let (unflushed_bytes, replay_bytes) =
        (tail.saturating_sub(flushed), tail.saturating_sub(start));
    LogStats { written_bytes: tail, unflushed_bytes, replay_bytes, syncs }
}

/// The counters of one pool.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PoolStats {
    /// The pool's name.
    pub name: String,
    /// Its replacement policy.
    pub policy: String,
    /// Its frames.
    pub nbuffers: u64,
    /// Accesses that found their page in the pool.
    pub hits: u64,
    /// Accesses that loaded their page.
    pub reads: u64,
    /// Pages pushed out by a load.
    pub evictions: u64,
    /// Pages that now have changes which their file lacks.
    pub dirty: u64,
    /// Pages written to files.
    pub writes: u64,
    /// Evictions that had to write the page first.
    pub dirty_evictions: u64,
    /// Frames that are now free.
    pub free: u64,
    /// Its number, which a rename keeps.
    pub oid: u32,
    /// The frames that it should have.
    pub target_buffers: u64,
    /// Frames beyond those, which are in use and will be handed to another pool later.
    pub oversubscribed: u64,
}

/// The counters of every pool.
pub fn stats(cluster: &Cluster) -> Stats {
    let segment = cluster.segment();
    let mut dirty = [0; MAX_POOLS];
    for descriptor in segment.descriptors.iter().filter(|descriptor| descriptor.is_dirty()) {
        dirty[descriptor.pool().shown().index()] += 1;
    }
    let pools = (0..).map(PoolId).zip(segment.pools);
    let pools = pools
        .filter(|&(id, _)| id != PoolId::SPARE)
        .filter(|(_, pool)| pool.frames.load(Relaxed) > 0 || pool.target.load(Relaxed) > 0)
        .map(|(id, pool)| {
            let totals = totals(cluster, id);
            let [hits, reads, evictions, writes, dirty_evictions] =
                std::array::from_fn(|n| totals[n].saturating_sub(pool.baseline[n].load(Relaxed)));
            let (nbuffers, target_buffers) =
                (pool.frames.load(Relaxed).into(), pool.target.load(Relaxed).into());
            PoolStats {
                name: pool_name(pool),
                policy: Policies::name_in(segment.header, pool.policy.load(Relaxed)),
                nbuffers,
                hits,
                reads,
                evictions,
                dirty: dirty[id.index()],
                writes,
                dirty_evictions,
                free: pool.free_frames().into(),
                oid: pool.oid.load(Relaxed),
                target_buffers,
                oversubscribed: nbuffers.saturating_sub(target_buffers),
            }
        });
    Stats { pools: pools.collect(), log: log_stats(cluster) }
}

fn totals(cluster: &Cluster, pool: PoolId) -> [u64; 5] {
    let parts = [pool].into_iter().chain((pool == PoolId::DEFAULT).then_some(PoolId::SPARE));
    let slots = |pool| cluster.segment().used_slots().map(move |(_, slot)| (pool, slot));
    parts.flat_map(slots).fold([0; 5], |totals, (pool, slot)| {
        let PoolCounters { reads, evictions, writes, dirty_evictions } =
            &slot.counters[pool.index()];
        let counters = [&slot.hits[pool.index()], reads, evictions, writes, dirty_evictions];
        std::array::from_fn(|n| totals[n] + counters[n].get())
    })
}

/// For a new pool. Only its owner writes a slot's counters, so they cannot be reset.
pub(crate) fn zero_counters(cluster: &Cluster, pool: PoolId) {
    let baseline = &cluster.segment().pools[pool.index()].baseline;
    baseline.iter().zip(totals(cluster, pool)).for_each(|(word, total)| word.store(total, Relaxed));
}
