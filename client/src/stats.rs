//! Looking at a segment without changing it. Nothing is locked, so figures may be a moment apart.

use crate::cluster::Cluster;
use crate::policy::Policies;
use crate::pool::pool_name;
use crate::relation::Location;
use pagepool_shmem::limits::MAX_POOLS;
use pagepool_shmem::{Counter, PoolCounters, PoolId, RelationEntry, RelationId, Slot, SlotId, Tag};
use serde::{Deserialize, Serialize};
use std::fmt;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// The counters of a daemon.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stats {
    /// Each pool, the default one first.
    pub pools: Vec<PoolStats>,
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

/// What a backend is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum BackendKind {
    /// A process that attached over the socket.
    Client = 1,
    /// A process that the daemon forked for a user.
    Backend,
    /// The checkpointer.
    Checkpointer,
    /// A background writer.
    Writer,
    /// A child of the daemon that serves one request.
    Maintenance,
}

impl BackendKind {
    fn of(slot: &Slot) -> Option<Self> {
        let number = slot.kind.load(SeqCst);
        let kinds =
            [Self::Client, Self::Backend, Self::Checkpointer, Self::Writer, Self::Maintenance];
        kinds.into_iter().find(|&kind| kind as u32 == number)
    }

    /// Whether it takes one of the `max_backends` slots.
    pub fn is_client(self) -> bool {
        matches!(self, Self::Client | Self::Backend)
    }
}

impl fmt::Display for BackendKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// One attached process.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BackendInfo {
    /// Its slot.
    pub slot: u32,
    /// Its pid, in its own namespace.
    pub pid: u32,
    /// What it is for.
    pub kind: BackendKind,
    /// Its pins and latches.
    pub pins: u32,
    /// Hits and reads by all who have had its slot.
    pub accesses: u64,
    /// Its calls that had to sleep for another backend.
    pub waits: u64,
    /// The pid that it is waiting for now.
    pub waits_for: Option<u32>,
    /// The relation and block that it is waiting for, unless that is an internal lock.
    pub awaited_page: Option<(String, u32)>,
}

/// One fork of a relation.
#[derive(Clone, Debug, Serialize)]
pub struct RelationInfo {
    /// Its id, which no other relation has at the same time.
    pub id: u32,
    /// The relation's name or path.
    pub name: String,
    /// Whether this is its overflow fork.
    pub is_overflow: bool,
    /// Whether a loader makes its pages.
    pub has_loader: bool,
    /// The fork's length.
    pub bytes: u64,
    /// The pool that its pages are loaded into.
    pub pool: String,
    /// Its pages that are in a frame.
    pub resident: u64,
    /// Those of them that are dirty.
    pub dirty: u64,
}

impl Cluster {
    /// The counters of every pool.
    pub fn stats(&self) -> Stats {
        let segment = self.segment();
        let mut dirty = [0; MAX_POOLS];
        for descriptor in segment.descriptors.iter().filter(|descriptor| descriptor.is_dirty()) {
            dirty[descriptor.pool().shown().index()] += 1;
        }
        let pools = (0..).map(PoolId).zip(segment.pools);
        let pools = pools
            .filter(|&(id, _)| id != PoolId::SPARE)
            .filter(|(_, pool)| pool.frames.load(Relaxed) > 0 || pool.target.load(Relaxed) > 0)
            .map(|(id, pool)| {
                let totals = self.totals(id);
                let [hits, reads, evictions, writes, dirty_evictions] = std::array::from_fn(|n| {
                    totals[n].saturating_sub(pool.baseline[n].load(Relaxed))
                });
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
        Stats { pools: pools.collect() }
    }

    fn totals(&self, pool: PoolId) -> [u64; 5] {
        let parts = [pool].into_iter().chain((pool == PoolId::DEFAULT).then_some(PoolId::SPARE));
        let slots = |pool| self.segment().used_slots().map(move |(_, slot)| (pool, slot));
        parts.flat_map(slots).fold([0; 5], |totals, (pool, slot)| {
            let PoolCounters { reads, evictions, writes, dirty_evictions } =
                &slot.counters[pool.index()];
            let counters = [&slot.hits[pool.index()], reads, evictions, writes, dirty_evictions];
            std::array::from_fn(|n| totals[n] + counters[n].get())
        })
    }

    /// For a new pool. Only its owner writes a slot's counters, so they cannot be reset.
    pub(crate) fn zero_counters(&self, pool: PoolId) {
        let baseline = &self.segment().pools[pool.index()].baseline;
        baseline.iter().zip(self.totals(pool)).for_each(|(word, total)| word.store(total, Relaxed));
    }

    /// The number of each pool that takes pages, for [`trickle`](crate::internal::trickle).
    pub fn serving_pools(&self) -> Vec<u8> {
        (0..)
            .zip(self.segment().pools)
            .filter(|&(id, pool)| pool.is_serving() && id != PoolId::SPARE.0)
            .map(|(id, _)| id)
            .collect()
    }

    /// Every relation that has an entry.
    pub fn relations(&self) -> Vec<RelationInfo> {
        let segment = self.segment();
        let mut counts = vec![(0, 0); segment.relations.len()];
        for descriptor in
            segment.descriptors.iter().filter(|descriptor| descriptor.state().is_valid())
        {
            if let Some((resident, dirty)) = counts.get_mut(descriptor.tag().relation().index()) {
                (*resident, *dirty) = (*resident + 1, *dirty + u64::from(descriptor.is_dirty()));
            }
        }
        let describe = |(entry, (resident, dirty)): (&RelationEntry, (u64, u64))| {
            let id = entry.id()?;
            let path = self.relation_name(id)?;
            let (name, is_overflow) =
                Location::fork_at(self.dir(), path.as_bytes()).unwrap_or((&path, false));
            let pool = pool_name(&segment.pools[PoolId(entry.pool.load(SeqCst) as u8).index()]);
            Some(RelationInfo {
                id: id.0,
                name: name.to_owned(),
                is_overflow,
                has_loader: entry.has_loader(),
                bytes: entry.length.load(SeqCst),
                pool,
                resident,
                dirty,
            })
        };
        segment.used_relations().iter().zip(counts).filter_map(describe).collect()
    }

    fn backend(&self, id: SlotId) -> Option<BackendInfo> {
        let slot = self.segment().slots.get(id.index())?;
        let pins = slot
            .pinned()
            .map(|held| held.1)
            .fold(slot.claimed().count() as u32, u32::saturating_add);
        let holder = SlotId::from_link(slot.awaited_holder.load(Relaxed));
        let awaited = Tag(slot.awaited.load(Relaxed));
        let reads = slot.counters.iter().map(|counters| &counters.reads);
        Some(BackendInfo {
            slot: id.0.into(),
            pid: slot.pid.load(SeqCst),
            kind: BackendKind::of(slot)?,
            pins,
            accesses: slot.hits.iter().chain(reads).map(Counter::get).sum(),
            waits: slot.waits.get(),
            waits_for: holder.and_then(|holder| {
                Some(self.segment().slots.get(holder.index())?.pid.load(SeqCst))
            }),
            awaited_page: self
                .relation_name(awaited.relation())
                .map(|name| (name, awaited.block())),
        })
    }

    /// Every backend that has not been reaped.
    pub fn backends(&self) -> Vec<BackendInfo> {
        self.segment().used_slots().filter_map(|(id, _)| self.backend(id)).collect()
    }

    pub(crate) fn describe_backend(&self, id: SlotId) -> String {
        match self.backend(id) {
            Some(backend) => format!("{} with pid {} (slot {})", backend.kind, backend.pid, id.0),
            None => format!("slot {}", id.0),
        }
    }

    /// The number that a [`Record`](crate::trace::Record) has for the pool `oid`.
    pub fn pool_number(&self, oid: u32) -> Option<u8> {
        self.segment()
            .pools
            .iter()
            .position(|pool| pool.oid.load(Relaxed) == oid)
            .map(|at| at as u8)
    }

    /// The name or path of the relation `id`, unless it is gone.
    pub fn name_of(&self, id: u32) -> Option<String> {
        self.relation_name(RelationId(id))
    }
}
