//! Telling a policy of hits and releases without its lock: by a count in the descriptor, or by a
//! private log that is applied in bulk (Ding, Jiang and Zhang's BP-Wrapper, ICDE 2009).

use super::state::Pool;
use crate::session::Session;
use crate::wait::Wait;
use pagepool_policies::Notice;
use pagepool_shmem::{Descriptor, FrameId, PoolId, Tag};
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const CAPACITY: usize = 128;
/// How long a full log waits for a pool's lock. After that, history is cheaper to lose than time.
const PATIENCE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
struct Event {
    tag: Tag,
    frame: FrameId,
    pool: PoolId,
    is_release: bool,
}

pub(crate) struct AccessLog {
    length: Cell<usize>,
    events: [Cell<Event>; CAPACITY],
}

impl AccessLog {
    pub(crate) fn new() -> Self {
        let unused =
            Event { tag: Tag::NONE, frame: FrameId(0), pool: PoolId::DEFAULT, is_release: false };
        Self { length: Cell::new(0), events: std::array::from_fn(|_| Cell::new(unused)) }
    }

    /// Passes the events of `pool` to `apply`, in order, and keeps the others.
    #[inline]
    fn drain(&self, pool: PoolId, mut apply: impl FnMut(Event)) {
        for event in self.events[..self.length.replace(0)].iter().map(Cell::get) {
            if event.pool == pool { apply(event) } else { self.push(event) }
        }
    }

    #[inline]
    fn push(&self, event: Event) {
        self.events[self.length.get()].set(event);
        self.length.set(self.length.get() + 1);
    }
}

impl Session {
    #[cold]
    pub(crate) fn tell_of_hit(&self, frame: FrameId, descriptor: &Descriptor) {
        self.trace(descriptor);
        let cap = descriptor.hit_cap.load(Relaxed);
        if descriptor.usage.load(Relaxed) < cap {
            self.tell_policy(frame, descriptor, cap, false);
        }
    }

    #[inline]
    pub(crate) fn tell_policy_of_release(&self, frame: FrameId, descriptor: &Descriptor) {
        self.tell_policy(frame, descriptor, descriptor.release_cap.load(Relaxed), true);
    }

    #[inline(always)]
    fn tell_policy(&self, frame: FrameId, descriptor: &Descriptor, cap: u8, is_release: bool) {
        if cap != Notice::LOG_CAP {
            descriptor
                .usage
                .store(descriptor.usage.load(Relaxed).saturating_add(1).min(cap), Relaxed);
            return;
        }
        if self.access_log.length.get() == CAPACITY {
            self.flush_access_log();
        }
        self.access_log.push(Event {
            tag: descriptor.tag(),
            frame,
            pool: descriptor.pool(),
            is_release,
        });
    }

    pub(crate) fn flush_access_log(&self) {
        let log = &self.access_log;
        while log.length.get() > 0 {
            let id = log.events[0].get().pool;
            match self.ensure_live().and_then(|()| self.lock_pool(id, &mut Wait::at_most(PATIENCE)))
            {
                Ok(mut pool) => self.apply_access_log(&mut pool),
                Err(_) => log.drain(id, drop),
            }
        }
    }

    #[inline]
    pub(super) fn apply_access_log(&self, pool: &mut Pool<'_>) {
        self.access_log.drain(pool.id, |event| {
            let descriptor = self.descriptor(event.frame);
            // The page may have left since. While it has its tag, the policy counts it as resident.
            if event.tag != Tag::NONE
                && descriptor.tag() == event.tag
                && descriptor.pool() == event.pool
            {
                let position = pool.position(event.frame);
                let (policy, state, size, frames) = pool.policy();
                if event.is_release {
                    policy.release(state, size, position, frames);
                } else {
                    policy.hit(state, size, position, frames);
                }
            }
        });
    }
}
