//! Recording the accesses of all backends. A backend never waits for the recorder: it counts what
//! finds no room.

use super::queue::{Queue, Record};
use crate::slots::OwnedSlot;
use pagepool_shmem::limits::MAX_TAPS;
use pagepool_shmem::{Descriptor, Tag, Tap};
use std::cell::RefCell;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

/// Sends one backend's accesses to the recordings that want them.
pub(crate) struct Tracer {
    slot: OwnedSlot,
    /// For each tap, the token of the queue that was last looked for, and the queue if it was there.
    queues: [RefCell<(u64, Option<Queue>)>; MAX_TAPS],
}

impl Tracer {
    pub(crate) fn new(slot: &OwnedSlot) -> Self {
        Self { slot: slot.clone(), queues: Default::default() }
    }

    /// Reports an access to the page in a frame.
    #[inline]
    pub(crate) fn trace(&self, descriptor: &Descriptor) {
        if self.slot.latches().slot().is_traced() {
            self.report_to_taps(descriptor);
        }
    }

    #[cold]
    fn report_to_taps(&self, descriptor: &Descriptor) {
        let tag = descriptor.tag();
        let rank = Tap::rank(tag);
        for (tap, known) in self.slot.segment().header.taps.iter().zip(&self.queues) {
            // Pairs with the store that turned the tap on, after its queue was named.
            if rank >= tap.threshold.load(Acquire) {
                continue;
            }
            let (token, known) = (tap.ring_token.load(Relaxed), &mut *known.borrow_mut());
            if known.0 != token {
                *known = (token, Queue::attach(tap.queue_id.load(Relaxed).cast_signed(), token));
            }
            // After an optimistic read the page may have left its frame.
            let record = Record { page: tag.0, pool: descriptor.pool().shown().0 };
            if tag == Tag::NONE || !known.1.as_ref().is_some_and(|queue| queue.push(record)) {
                tap.dropped.fetch_add(1, Relaxed);
            }
        }
    }
}
