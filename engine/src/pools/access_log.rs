//! A private log of hits and releases, which a policy is told of in bulk, so that a hit need not
//! take its lock (Ding, Jiang and Zhang's BP-Wrapper, ICDE 2009).

use pagepool_shmem::{FrameId, PoolId, Tag};
use std::cell::Cell;

const CAPACITY: usize = 128;

#[derive(Clone, Copy)]
pub(super) struct Event {
    pub(super) tag: Tag,
    pub(super) frame: FrameId,
    pub(super) pool: PoolId,
    pub(super) is_release: bool,
}

pub(super) struct AccessLog {
    length: Cell<usize>,
    events: [Cell<Event>; CAPACITY],
}

impl AccessLog {
    pub(super) fn new() -> Self {
        let unused =
            Event { tag: Tag::NONE, frame: FrameId(0), pool: PoolId::DEFAULT, is_release: false };
        Self { length: Cell::new(0), events: std::array::from_fn(|_| Cell::new(unused)) }
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.length.get() == CAPACITY
    }

    pub(super) fn first_pool(&self) -> Option<PoolId> {
        (self.length.get() > 0).then(|| self.events[0].get().pool)
    }

    /// Passes the events of `pool` to `apply`, in order, and keeps the others.
    #[inline]
    pub(super) fn drain(&self, pool: PoolId, mut apply: impl FnMut(Event)) {
        for event in self.events[..self.length.replace(0)].iter().map(Cell::get) {
            if event.pool == pool { apply(event) } else { self.push(event) }
        }
    }

    #[inline]
    pub(super) fn push(&self, event: Event) {
        self.events[self.length.get()].set(event);
        self.length.set(self.length.get() + 1);
    }
}
