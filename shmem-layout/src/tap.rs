//! Where backends report their accesses while somebody records them.
//!
//! The records go to a queue outside the segment, so that tracing takes no memory while it is off.

use crate::atomic::Ordering::SeqCst;
use crate::atomic::{AtomicU32, AtomicU64};
use crate::ids::{SlotId, Tag};
use crate::latch::visitor_bit;
use crate::segment::Segment;

/// One recording.
#[repr(C, align(64))]
pub struct Tap {
    /// The recorder's slot, as a link; zero while the tap is free.
    owner: AtomicU32,
    /// The queue's System V id.
    pub queue_id: AtomicU32,
    /// Tells the queue from other memory that has that id.
    pub ring_token: AtomicU64,
    /// Pages whose [`Tap::rank`] is below this are recorded; zero for none.
    pub threshold: AtomicU64,
    /// Accesses that were to be recorded and could not be.
    pub dropped: AtomicU64,
}

impl Tap {
    /// The threshold that admits every page.
    pub const ALL: u64 = 1 << 32;

    /// Scatters the pages evenly below [`Tap::ALL`].
    #[inline]
    pub fn rank(tag: Tag) -> u64 {
        let mixed = (tag.0 ^ tag.0 >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32
    }

    /// Takes the tap for the backend in `slot`, if it is free.
    pub fn try_take(&self, slot: SlotId) -> bool {
        self.owner.compare_exchange(0, slot.link(), SeqCst, SeqCst).is_ok()
    }
}

/// For the owner of `tap`: sets which pages it records, and tells every slot whether any tap does.
pub fn set_tap(segment: &Segment<'_>, tap: &Tap, threshold: u64) {
    tap.threshold.store(threshold, SeqCst);
    let is_on = || segment.header.taps.iter().any(|tap| tap.threshold.load(SeqCst) != 0);
    // Again if another tap changed meanwhile, whose word this may have overwritten.
    loop {
        let was_on = is_on();
        tell_slots(segment, was_on);
        if is_on() == was_on {
            return;
        }
    }
}

pub(crate) fn tell_slots(segment: &Segment<'_>, is_traced: bool) {
    for (index, slot) in segment.slots.iter().enumerate() {
        slot.quick_bit.store(if is_traced { 0 } else { visitor_bit(index) }, SeqCst);
    }
}

/// For the backend in `slot` or its reaper: ends its recordings.
pub fn free_taps(segment: &Segment<'_>, slot: SlotId) {
    for tap in segment.header.taps.iter().filter(|tap| tap.owner.load(SeqCst) == slot.link()) {
        set_tap(segment, tap, 0);
        tap.owner.store(0, SeqCst);
    }
}
