//! Where a key's entry lies.

use crate::error::{Error, Result};
use pagepool_shmem::limits::{KEY_LOCKS, MAX_BLOCKS, MAX_KEY};
use pagepool_shmem::{CacheFacts, RelationId, Tag};
use std::sync::atomic::Ordering::Relaxed;
use xxhash_rust::xxh3::xxh3_128_with_seed;

/// Pages in a bucket. Each is made only when those before it are full, so a few small values take few
/// frames, and many can take the whole pool.
pub(super) const BUCKET_PAGES: u32 = 4;
/// Pages in one large value. No run starts so late that it would reach past the last block.
pub(super) const MAX_VALUE_PAGES: u32 = 1 << 22;

/// The most [`CacheFacts::places`] that there can be beside this many buckets.
pub(super) fn most_places(buckets: u32) -> u32 {
    MAX_BLOCKS - MAX_VALUE_PAGES - buckets * BUCKET_PAGES
}

/// A key, with all that follows from its hash.
#[derive(Clone, Copy)]
pub(super) struct Place<'k> {
    pub(super) key: &'k [u8],
    pub(super) hash: u128,
    /// The first page of a large value.
    pub(super) run: Tag,
    /// The first page of its bucket.
    bucket: Tag,
}

impl<'k> Place<'k> {
    /// `seed` differs between segments, so nobody can prepare keys that collide.
    #[inline]
    pub(super) fn of(key: &'k [u8], id: RelationId, facts: &CacheFacts, seed: u64) -> Result<Self> {
        if key.len() > MAX_KEY {
            return Err(Error::KeyTooLong { length: key.len(), limit: MAX_KEY });
        }
        let hash = xxh3_128_with_seed(key, seed ^ u64::from(id.0));
        let below = |bits: u32, bound: u32| ((u64::from(bits) * u64::from(bound)) >> 32) as u32;
        let (buckets, places) = (facts.buckets.load(Relaxed), facts.places.load(Relaxed));
        let bucket = Tag::new(id, below(hash as u32, buckets) * BUCKET_PAGES);
        // The entry may have gone to another relation, which the caller then finds out.
        let start = (buckets * BUCKET_PAGES).wrapping_add(below((hash >> 32) as u32, places));
        Ok(Self { key, hash, run: Tag::new(id, start), bucket })
    }

    #[inline]
    pub(super) fn bucket_pages(&self) -> impl Iterator<Item = Tag> + Clone + use<> {
        (self.bucket.0..self.bucket.0 + u64::from(BUCKET_PAGES)).map(Tag)
    }

    /// Tells most keys of a bucket apart.
    #[inline]
    pub(super) fn fingerprint(&self) -> u16 {
        (self.hash >> 64) as u16
    }

    /// The keys of a bucket share a lock, so only its holder changes the bucket's pages.
    #[inline]
    pub(super) fn lock_number(&self) -> usize {
        ((self.bucket.block() / BUCKET_PAGES) as usize + self.bucket.relation().index()) % KEY_LOCKS
    }
}
