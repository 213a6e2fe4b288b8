//! What each cache holds, as seen without a lock or a slot. Figures may be a moment apart.

use super::bucket::BucketHeader;
use super::format::Header;
use super::place::BUCKET_PAGES;
use crate::cluster::{Cluster, pool_name};
use crate::pages::glimpse;
use pagepool_shmem::{Flag, RelationEntry, RelationKind};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use zerocopy::{FromBytes, IntoBytes};

/// The counters of one cache.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CacheStats {
    /// The cache's name.
    pub name: String,
    /// The pool that its pages go to.
    pub pool: String,
    /// Reads that found their value, or waited until another had loaded it.
    pub hits: u64,
    /// Reads that did not.
    pub misses: u64,
    /// Values in it now. One that has expired counts until its room is needed.
    pub entries: u64,
    /// Their bytes, without the keys.
    pub bytes: u64,
    /// The frames that they take.
    pub frames: u64,
}

fn start<T: FromBytes + IntoBytes>(read: impl FnOnce(&mut [u8]) -> bool) -> Option<T> {
    let mut header = T::new_zeroed();
    read(header.as_mut_bytes()).then_some(header)
}

/// The counters of every cache.
pub fn cache_stats(cluster: &Cluster) -> Vec<CacheStats> {
    let segment = cluster.segment();
    let describe = |entry: &RelationEntry| {
        let (id, (hits, misses)) =
            (entry.id().filter(|_| entry.kind() == RelationKind::Cache)?, entry.cache().counts());
        let (name, pool) =
            (cluster.relation_name(id)?, &segment.pools[segment.home_of(entry).index()]);
        Some((
            id,
            CacheStats {
                name,
                pool: pool_name(pool),
                hits,
                misses,
                entries: 0,
                bytes: 0,
                frames: 0,
            },
        ))
    };
    let mut caches = BTreeMap::from_iter(segment.used_relations().iter().filter_map(describe));
    for (frame, descriptor) in segment.frames().take(if caches.is_empty() { 0 } else { usize::MAX })
    {
        let tag = descriptor.tag();
        let Some(stats) = caches.get_mut(&tag.relation()) else { continue };
        let facts = segment.relations[tag.relation().index()].cache();
        let read = |room: &mut [u8]| glimpse(segment, frame, tag, room);
        let found = if tag.block() < facts.buckets.load(SeqCst) * BUCKET_PAGES {
            start::<BucketHeader>(read).map(|it| (it.epoch, it.records.into(), it.bytes.into()))
        } else if descriptor.has(Flag::Leads) {
            start::<Header>(read).map(|it| (it.epoch, 1, it.length))
        } else {
            None
        };
        stats.frames += 1;
        if let Some((_, entries, bytes)) = found.filter(|it| it.0 == facts.epoch.load(SeqCst)) {
            stats.entries += entries;
            stats.bytes += bytes;
        }
    }
    caches.into_values().collect()
}
