//! The frames that one backend holds in one way, published so that others can look one up.
//!
//! Only the owner, or its reaper, writes a set. A hit takes the first of the *quick* entries that is
//! free, so where it writes does not wait for the lookup. Otherwise a frame has one *near* entry, and
//! if that is in use it goes to the *far* table, by linear probing. Entries never move, so a scan
//! cannot miss one that was published before the scan began.

use crate::atomic::Ordering::{Relaxed, Release, SeqCst};
use crate::atomic::{AtomicU32, NEAR_ENTRIES, QUICK_ENTRIES};
use crate::ids::FrameId;

/// In `extra`: the entry is in the far table.
const FAR: u32 = 1 << 31;

#[cold]
#[inline(always)]
fn unlikely() {}

/// One frame held by one backend.
#[derive(Default)]
#[repr(C)]
pub struct Entry {
    /// The frame's link, or zero. A writer sleeps on this word.
    pub frame: AtomicU32,
    /// Holds beyond the first, and the `FAR` bit. Zero means that one store releases the entry.
    extra: AtomicU32,
}

impl Entry {
    /// Publishes `frame` in this entry, if it is free.
    #[inline(always)]
    pub(crate) fn try_publish(&self, frame: FrameId) -> bool {
        let is_free = self.frame.load(Relaxed) == 0;
        if is_free {
            // Pairs with a claimer's scan. The fence cannot be left to the claimer: `membarrier`
            // skips a processor once another thread of the process that runs there has exited.
            self.frame.store(frame.link(), SeqCst);
        }
        is_free
    }

    #[inline(always)]
    pub(crate) fn retract_plain(&self) {
        // Pairs with the scan's load: the holder's reads come before the claimer's writes.
        self.frame.store(0, Release);
    }

    /// Zero if [`Entry::retract_plain`] is all that a release takes.
    #[inline(always)]
    pub(crate) fn extra(&self) -> u32 {
        self.extra.load(Relaxed)
    }

    /// How many times the owner holds the frame.
    pub fn holds(&self) -> u32 {
        (self.extra.load(Relaxed) & !FAR) + 1
    }

    /// Holds the frame once more, unless the count is at its limit.
    fn repeat(&self) -> Option<&Self> {
        let extra = self.extra.load(Relaxed);
        if extra & !FAR == !FAR {
            return None;
        }
        self.extra.store(extra + 1, Relaxed);
        Some(self)
    }
}

/// `Far` is an array of entries, whose length is a power of two.
#[repr(C, align(64))]
pub(crate) struct FrameSet<Far: ?Sized = [Entry]> {
    /// These never count repeats.
    quick: [Entry; QUICK_ENTRIES],
    near: [Entry; NEAR_ENTRIES],
    /// Probes that a search of `far` needs; zero while it is empty.
    reach: AtomicU32,
    far_used: AtomicU32,
    far: Far,
}

impl<const N: usize> Default for FrameSet<[Entry; N]> {
    fn default() -> Self {
        Self {
            quick: core::array::from_fn(|_| Entry::default()),
            near: core::array::from_fn(|_| Entry::default()),
            reach: AtomicU32::default(),
            far_used: AtomicU32::default(),
            far: core::array::from_fn(|_| Entry::default()),
        }
    }
}

impl FrameSet {
    #[inline]
    pub(crate) fn near(&self, frame: FrameId) -> &Entry {
        &self.near[frame.index() % NEAR_ENTRIES]
    }

    #[inline]
    fn far(&self, frame: FrameId, probe: u32) -> &Entry {
        &self.far[(frame.index() + probe as usize) & (self.far.len() - 1)]
    }

    /// Records `frame` in a quick entry, if one is free.
    #[inline(always)]
    pub(crate) fn publish_quickly(&self, frame: FrameId) -> Option<&Entry> {
        let [first, others @ ..] = &self.quick;
        // Apart, so that the compiler lays the first out as the straight way.
        if first.try_publish(frame) {
            return Some(first);
        }
        unlikely();
        others.iter().find(|entry| entry.try_publish(frame))
    }

    /// Records `frame`, or counts it again. `None` if the set is full.
    #[inline(always)]
    pub(crate) fn publish(&self, frame: FrameId) -> Option<&Entry> {
        let near = self.near(frame);
        if near.try_publish(frame) { Some(near) } else { self.publish_beside(frame) }
    }

    #[inline(never)]
    pub(crate) fn publish_beside(&self, frame: FrameId) -> Option<&Entry> {
        if let Some(entry) = self.find_counted(frame) {
            return entry.repeat();
        }
        let probe =
            (0..self.far.len() as u32).find(|&n| self.far(frame, n).frame.load(Relaxed) == 0)?;
        if probe >= self.reach.load(Relaxed) {
            self.reach.store(probe + 1, SeqCst);
        }
        self.far_used.store(self.far_used.load(Relaxed) + 1, Relaxed);
        let entry = self.far(frame, probe);
        entry.extra.store(FAR, Relaxed);
        entry.frame.store(frame.link(), SeqCst);
        Some(entry)
    }

    /// Undoes one [`FrameSet::publish`].
    #[inline]
    pub(crate) fn retract(&self, entry: &Entry) {
        match entry.extra.load(Relaxed) {
            0 => entry.retract_plain(),
            extra => self.retract_rare(entry, extra),
        }
    }

    #[cold]
    fn retract_rare(&self, entry: &Entry, extra: u32) {
        match extra {
            FAR => {
                entry.retract_plain();
                let used = self.far_used.load(Relaxed).saturating_sub(1);
                self.far_used.store(used, Relaxed);
                if used == 0 {
                    // Release for the same reason as the entry: a scan may stop at this word.
                    self.reach.store(0, Release);
                }
            }
            extra => entry.extra.store(extra - 1, Relaxed),
        }
    }

    /// An entry that holds `frame`. The quick ones come first: a hold that is repeated under a claim
    /// is published in a later one, and may outlast them.
    #[inline]
    pub(crate) fn find(&self, frame: FrameId) -> Option<&Entry> {
        self.quick
            .iter()
            .find(|entry| entry.frame.load(SeqCst) == frame.link())
            .or_else(|| self.find_counted(frame))
    }

    #[inline]
    pub(crate) fn find_counted(&self, frame: FrameId) -> Option<&Entry> {
        let holds = |entry: &&Entry| entry.frame.load(SeqCst) == frame.link();
        Some(self.near(frame))
            .filter(holds)
            .or_else(|| (0..self.reach.load(SeqCst)).map(|n| self.far(frame, n)).find(holds))
    }

    /// Every frame in the set, with its entry. A frame can appear twice.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (FrameId, &Entry)> {
        let far = if self.reach.load(SeqCst) == 0 { &[] } else { &self.far };
        let entries = self.quick.iter().chain(&self.near).chain(far);
        entries.filter_map(|entry| Some((FrameId::from_link(entry.frame.load(SeqCst))?, entry)))
    }

    /// Empties the set of a dead backend, calling `wake` on each entry that was in use.
    pub(crate) fn clear(&self, wake: &impl Fn(&AtomicU32)) {
        for (_, entry) in self.iter() {
            entry.extra.store(0, Relaxed);
            entry.frame.store(0, SeqCst);
            wake(&entry.frame);
        }
        self.far_used.store(0, Relaxed);
        self.reach.store(0, SeqCst);
    }
}
