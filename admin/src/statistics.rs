//! Pools, relations and backends, as seen without a lock. Figures may be a moment apart.

use crate::raw;
use pagepool::{CacheStats, Stats};
use pagepool_engine::cluster::{BackendKind, Cluster, pool_name};
use pagepool_engine::storage::Location;
use pagepool_shmem::{Counter, PoolId, RelationEntry, RelationId, RelationKind, SlotId, Tag};
use serde::{Deserialize, Serialize};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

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
    /// The fork's length. For a keyed cache, the bytes of its frames.
    pub bytes: u64,
    /// The pool that its pages are loaded into.
    pub pool: String,
    /// Its pages that are in a frame.
    pub resident: u64,
    /// Those of them that are dirty.
    pub dirty: u64,
}

/// The figures of a segment.
pub trait Statistics {
    /// The counters of every pool.
    fn stats(&self) -> Stats;

    /// The counters of every keyed cache.
    fn caches(&self) -> Vec<CacheStats>;

    /// The number of each pool that takes pages, for [`trickle`](crate::trickle).
    fn serving_pools(&self) -> Vec<u8>;

    /// Every relation that has an entry.
    fn relations(&self) -> Vec<RelationInfo>;

    /// Every backend that has not been reaped.
    fn backends(&self) -> Vec<BackendInfo>;

    /// The number that a [`Record`](pagepool_engine::pools::Record) has for the pool `oid`.
    fn pool_number(&self, oid: u32) -> Option<u8>;

    /// The name or path of the relation `id`, unless it is gone.
    fn name_of(&self, id: u32) -> Option<String>;
}

impl Statistics for Cluster {
    fn stats(&self) -> Stats {
        pagepool_engine::pools::stats(self)
    }

    fn caches(&self) -> Vec<CacheStats> {
        pagepool_engine::cache::cache_stats(self)
    }

    fn serving_pools(&self) -> Vec<u8> {
        (0..)
            .zip(raw::segment(self).pools)
            .filter(|&(id, pool)| pool.is_serving() && id != PoolId::SPARE.0)
            .map(|(id, _)| id)
            .collect()
    }

    fn relations(&self) -> Vec<RelationInfo> {
        let segment = raw::segment(self);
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
            let pool = pool_name(&segment.pools[entry.pool().index()]);
            Some(RelationInfo {
                id: id.0,
                name: name.to_owned(),
                is_overflow,
                has_loader: entry.has_loader(),
                bytes: match entry.kind() {
                    RelationKind::Cache => resident * segment.page_size() as u64,
                    _ => entry.length(),
                },
                pool,
                resident,
                dirty,
            })
        };
        segment.used_relations().iter().zip(counts).filter_map(describe).collect()
    }

    fn backends(&self) -> Vec<BackendInfo> {
        raw::segment(self).used_slots().filter_map(|(id, _)| backend(self, id)).collect()
    }

    fn pool_number(&self, oid: u32) -> Option<u8> {
        raw::segment(self)
            .pools
            .iter()
            .position(|pool| pool.oid.load(Relaxed) == oid)
            .map(|at| at as u8)
    }

    fn name_of(&self, id: u32) -> Option<String> {
        self.relation_name(RelationId(id))
    }
}

fn backend(cluster: &Cluster, id: SlotId) -> Option<BackendInfo> {
    let slot = raw::segment(cluster).slots.get(id.index())?;
    let pins =
        slot.pinned().map(|held| held.1).fold(slot.claimed().count() as u32, u32::saturating_add);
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
            Some(raw::segment(cluster).slots.get(holder.index())?.pid.load(SeqCst))
        }),
        awaited_page: cluster.relation_name(awaited.relation()).map(|name| (name, awaited.block())),
    })
}
