//! Access strategies: bulk work reuses a few frames of its own, so that it cannot empty the pool.

use crate::pools::{Pool, Pools};
use crate::slots::Claim;
use crate::storage::burst_pages;
use pagepool_policies::Hint;
use pagepool_shmem::{FrameId, PoolId, Tag};
use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// How a kind of bulk work loads its pages. See `Relation::with_strategy`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// Reading much that is not wanted again: a ring of 256 kB, or 1 MB with `direct_io`.
    BulkRead,
    /// Writing much: a ring of 16 MB.
    BulkWrite,
    /// Maintenance, whose pages some policies evict first: a ring of 2 MB.
    Vacuum,
}

/// A page that a ring loaded, with its usage then.
#[derive(Clone, Copy)]
pub(super) struct Loaded {
    frame: FrameId,
    tag: Tag,
    usage: u8,
}

/// Which frames a handle's misses take.
#[derive(Default)]
pub(crate) struct Route {
    pub(crate) hint: Hint,
    /// Zero for no ring. A ring is never smaller than a burst.
    ring_bytes: u32,
    /// Oldest first.
    ring: RefCell<VecDeque<Loaded>>,
}

impl Route {
    pub(crate) fn new(strategy: Strategy) -> Self {
        let (hint, ring_bytes) = match strategy {
            Strategy::BulkRead => (Hint::BulkRead, 256 << 10),
            Strategy::BulkWrite => (Hint::Normal, 16 << 20),
            Strategy::Vacuum => (Hint::Vacuum, 2 << 20),
        };
        Self { hint, ring_bytes, ..Self::default() }
    }

    pub(crate) fn with_hint(hint: Hint) -> Self {
        Self { hint, ..Self::default() }
    }

    fn uses_ring(&self, pools: &Pools, pool: PoolId) -> bool {
        self.ring_bytes != 0 && pools.evicts(pool)
    }

    /// The pool that the pages of `home` are loaded into.
    pub(super) fn pool(&self, pools: &Pools, home: PoolId) -> PoolId {
        let recycle = &pools.slot.segment().pools[PoolId::RECYCLE.index()];
        if self.uses_ring(pools, home) && recycle.is_serving() { PoolId::RECYCLE } else { home }
    }

    /// `None` for no ring.
    pub(super) fn ring_size(&self, pools: &Pools, id: PoolId) -> Option<usize> {
        let size = (self.ring_bytes >> pools.slot.page_size().ilog2()) as usize;
        (size > 0).then(|| size.max(burst_pages(&pools.slot)).min(pools.bulk_share(id)))
    }

    /// Takes out the oldest page, if the ring is full with the `pending` ones that are about to join.
    #[inline]
    pub(super) fn oldest_in_ring(&self, size: usize, pending: usize) -> Option<Loaded> {
        let (mut ring, mut oldest) = (self.ring.borrow_mut(), None);
        while ring.len() + pending >= size && !ring.is_empty() {
            oldest = ring.pop_front();
        }
        oldest
    }

    /// Claims the frame of that page for `tag`, if nobody has taken to the page. It is still there.
    #[inline]
    pub(super) fn take_back<'p>(
        &self,
        pool: &mut Pool<'p>,
        oldest: Loaded,
        tag: Tag,
    ) -> Option<Claim<'p>> {
        let descriptor = pool.own_descriptor(oldest.frame).filter(|it| it.tag() == oldest.tag)?;
        // One more use is the ring's own, of a page that it read ahead.
        let is_unwanted = descriptor.usage.load(Relaxed) <= oldest.usage + 1;
        is_unwanted.then(|| pool.take_back(oldest.frame, tag, self.hint))?
    }

    /// `claims` are of one pool, and have their tags.
    pub(super) fn add_to_ring(&self, pools: &Pools, claims: &[Claim<'_>]) {
        let pool = claims.first().map(|claim| claim.descriptor().pool());
        if pool.is_some_and(|pool| pool != PoolId::RECYCLE && self.uses_ring(pools, pool)) {
            self.ring.borrow_mut().extend(claims.iter().map(|claim| {
                let (frame, descriptor) = (claim.frame(), claim.descriptor());
                Loaded { frame, tag: descriptor.tag(), usage: descriptor.usage.load(SeqCst) }
            }));
        }
    }
}
