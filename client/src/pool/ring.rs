//! Access strategies: bulk work reuses a few frames of its own, so that it cannot empty the pool.

use crate::loader::Fill;
use crate::page::Claim;
use crate::session::Session;
use crate::wait::Wait;
use pagepool_policies::Hint;
use pagepool_shmem::{FrameId, PoolId, Tag};
use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// A ring takes at most this share of its pool.
const POOL_SHARE: u32 = 8;

/// How a kind of bulk work loads its pages. See [`Relation::with_strategy`](crate::Relation::with_strategy).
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

/// How a handle's misses are served.
#[derive(Default)]
pub(crate) struct Route {
    pub(crate) hint: Hint,
    /// For a loader relation: what makes its pages.
    pub(crate) fill: Option<Rc<Fill>>,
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

    pub(crate) fn with_fill(self, fill: Option<Rc<Fill>>) -> Self {
        Self { fill, ..self }
    }

    pub(crate) fn with_hint(hint: Hint) -> Self {
        Self { hint, ..Self::default() }
    }
}

impl Session {
    /// The most frames of `pool` that one piece of bulk work takes.
    pub(crate) fn bulk_share(&self, pool: PoolId) -> usize {
        (self.segment().pools[pool.index()].frames.load(Relaxed) / POOL_SHARE).max(1) as usize
    }

    /// Whether the policy of `pool` ever evicts a page.
    pub(crate) fn evicts(&self, pool: PoolId) -> bool {
        let policy = self.segment().pools[pool.index()].policy.load(Relaxed) as usize;
        self.cluster().policies().is_ok_and(|policies| policies.all()[policy].evicts())
    }

    fn uses_ring(&self, route: &Route, pool: PoolId) -> bool {
        route.ring_bytes != 0 && self.evicts(pool)
    }

    /// The pool that `route` loads the pages of `home` into.
    pub(crate) fn pool_of_route(&self, route: Option<&Route>, home: PoolId) -> PoolId {
        let is_bulk = route.is_some_and(|route| self.uses_ring(route, home));
        if is_bulk && self.segment().pools[PoolId::RECYCLE.index()].is_serving() {
            PoolId::RECYCLE
        } else {
            home
        }
    }

    /// The ring's oldest frame, emptied, if the ring is full and nobody has taken to that page.
    pub(crate) fn reuse_ring_frame(
        &self,
        route: &Route,
        id: PoolId,
        tag: Tag,
    ) -> Option<Claim<'_>> {
        let size = (route.ring_bytes >> self.segment().page_size().ilog2()) as usize;
        let size = size.clamp(1, self.bulk_share(id));
        let mut ring = route.ring.borrow_mut();
        let surplus = ring.len().checked_sub(size)?;
        let oldest = ring.drain(..=surplus).next_back()?;
        drop(ring);

        let descriptor = self.descriptor(oldest.frame);
        let mut pool = self.lock_pool(id, &mut Wait::default()).ok()?;
        self.apply_access_log(&mut pool);
        let is_ours = || descriptor.pool() == id && descriptor.tag() == oldest.tag;
        // One more use is the ring's own, of a page that it read ahead.
        let is_unwanted = is_ours() && descriptor.usage.load(Relaxed) <= oldest.usage + 1;
        let claim = is_unwanted.then(|| pool.take_back(oldest.frame, tag, route.hint))??;
        drop(pool);
        self.vacate_or_reject(&claim).ok().map(|()| claim)
    }

    pub(crate) fn add_to_ring(&self, route: &Route, claim: &Claim<'_>, tag: Tag) {
        let descriptor = claim.descriptor();
        if descriptor.pool() != PoolId::RECYCLE && self.uses_ring(route, descriptor.pool()) {
            let usage = descriptor.usage.load(SeqCst);
            route.ring.borrow_mut().push_back(Loaded { frame: claim.frame(), tag, usage });
        }
    }
}
