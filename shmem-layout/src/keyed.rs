//! What the keyed caches of a segment share, beside their pages.

use crate::atomic::Ordering::Relaxed;
use crate::atomic::{AtomicU32, AtomicU64};
use crate::ids::SlotId;
use crate::lock::Lock;

/// Backends count in different cache lines, as far as this many go round.
const STRIPES: usize = 4;

/// Held to change any of the keys that hash to it, in any cache.
#[repr(C, align(64))]
pub struct KeyLock {
    /// A holder that dies leaves nothing to repair.
    pub lock: Lock,
    /// Counts the changes begun, so that a reader can tell whether one overtook it.
    pub turns: AtomicU64,
    /// The hash of the key that was last changed.
    pub key: AtomicU64,
}

#[repr(C, align(64))]
struct Stripe {
    hits: AtomicU64,
    misses: AtomicU64,
}

/// The part of a relation's entry that only a cache uses.
#[repr(C)]
pub struct CacheFacts {
    /// Buckets for small values.
    pub buckets: AtomicU32,
    /// The blocks at which a large value may start.
    pub places: AtomicU32,
    /// Counts the times that it was cleared. An entry of an earlier epoch is absent.
    pub epoch: AtomicU64,
    stripes: [Stripe; STRIPES],
}

impl CacheFacts {
    /// Counts a read by the backend in `slot`.
    #[inline]
    pub fn count(&self, slot: SlotId, is_hit: bool) {
        let stripe = &self.stripes[slot.index() % STRIPES];
        if is_hit { &stripe.hits } else { &stripe.misses }.fetch_add(1, Relaxed);
    }

    /// The hits and the misses.
    pub fn counts(&self) -> (u64, u64) {
        self.stripes.iter().fold((0, 0), |(hits, misses), stripe| {
            (hits + stripe.hits.load(Relaxed), misses + stripe.misses.load(Relaxed))
        })
    }

    pub(crate) fn reset(&self) {
        for stripe in &self.stripes {
            stripe.hits.store(0, Relaxed);
            stripe.misses.store(0, Relaxed);
        }
    }
}
