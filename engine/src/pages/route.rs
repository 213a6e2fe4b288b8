//! Access strategies: bulk work reuses a few frames of its own, so that it cannot empty the pool.

use crate::pools::Pools;
use crate::slots::{Claim, Wait};
use pagepool_policies::Hint;
use pagepool_shmem::{FrameId, PoolId, Tag};
use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// How a kind of bulk work loads its pages. See `Relation::with_strategy`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// Reading much that is not wanted again: a ring of 256 kB.
    BulkRead,
    /// Writing much: a ring of 16 MB.
    BulkWrite,
    /// Maintenance, whose pages some policies evict first: a ring of 2 MB.
    Vacuum,
}

/// A page that a ring loaded, with its usage then.
#[derive(Clone, Copy)]
struct Loaded {
    frame: FrameId,
    tag: Tag,
    usage: u8,
}

/// Which frames a handle's misses take.
#[derive(Default)]
pub(crate) struct Route {
    pub(crate) hint: Hint,
    /// Zero for no ring.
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

    /// Claims the ring's oldest frame for `tag`, if the ring is full and nobody has taken to that
    /// page. The frame still holds it.
    pub(super) fn take_back<'p>(
        &self,
        pools: &'p Pools,
        id: PoolId,
        tag: Tag,
    ) -> Option<Claim<'p>> {
        let size = (self.ring_bytes >> pools.slot.page_size().ilog2()) as usize;
        let size = size.clamp(1, pools.bulk_share(id));
        let mut ring = self.ring.borrow_mut();
        let surplus = ring.len().checked_sub(size)?;
        let oldest = ring.drain(..=surplus).next_back()?;
        drop(ring);

        let descriptor = pools.slot.descriptor(oldest.frame);
        let mut pool = pools.lock_pool(id, &mut Wait::default()).ok()?;
        pools.apply_access_log(&mut pool);
        let is_ours = || descriptor.pool() == id && descriptor.tag() == oldest.tag;
        // One more use is the ring's own, of a page that it read ahead.
        let is_unwanted = is_ours() && descriptor.usage.load(Relaxed) <= oldest.usage + 1;
        is_unwanted.then(|| pool.take_back(oldest.frame, tag, self.hint))?
    }

    pub(super) fn add_to_ring(&self, pools: &Pools, claim: &Claim<'_>, tag: Tag) {
        let descriptor = claim.descriptor();
        if descriptor.pool() != PoolId::RECYCLE && self.uses_ring(pools, descriptor.pool()) {
            let usage = descriptor.usage.load(SeqCst);
            self.ring.borrow_mut().push_back(Loaded { frame: claim.frame(), tag, usage });
        }
    }
}
