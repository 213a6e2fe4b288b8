//! A pool's entry and its free list.
//!
//! Invariant, under the pool's lock: each of its frames is either on the free list or known to its
//! policy, and a frame on the free list has no tag.

use crate::atomic::Ordering::Relaxed;
use crate::atomic::{AtomicU32, AtomicU64};
use crate::descriptor::FrameExtra;
use crate::ids::FrameId;
use crate::limits::{MAX_NAME, MIN_POOL_FRAMES};
use crate::lock::Lock;
use crate::text::Text;

/// A set of frames under one policy.
#[repr(C, align(64))]
pub struct PoolEntry {
    /// Guards the free list, the members and the policy's state.
    pub lock: Lock,
    /// Which policy. Changing it and rebuilding switches the policy.
    pub policy: AtomicU32,
    /// How many frames it has; zero for an unused entry.
    pub frames: AtomicU32,
    /// How many it should have; zero for a pool that is dropped.
    pub target: AtomicU32,
    /// Its number in the catalog.
    pub oid: AtomicU32,
    /// Where its frames start in the members array.
    pub first_member: AtomicU32,
    /// Where its policy's state starts in the arena.
    pub state_offset: AtomicU64,
    /// A death may have left empty frames that are not on the free list.
    pub has_strays: AtomicU32,
    /// Misses that go straight to the spare frames, since no victim could be written lately.
    pub diverted_misses: AtomicU32,
    free_head: AtomicU32,
    free_count: AtomicU32,
    /// What the slots' counters added up to when the entry was taken.
    pub baseline: [AtomicU64; 5],
    /// Its name.
    pub name: Text<MAX_NAME>,
}

impl PoolEntry {
    /// Whether pages may be loaded into it: it is not dropped, and has enough frames to be of use.
    #[inline]
    pub fn is_serving(&self) -> bool {
        let target = self.target.load(Relaxed);
        target != 0 && self.frames.load(Relaxed) >= target.min(MIN_POOL_FRAMES)
    }

    /// Frames on the free list.
    pub fn free_frames(&self) -> u32 {
        self.free_count.load(Relaxed)
    }
}

/// A pool's free list, for the holder of its lock.
#[derive(Clone, Copy)]
pub struct FreeList<'s> {
    pub(crate) pool: &'s PoolEntry,
    pub(crate) extras: &'s [FrameExtra],
}

impl FreeList<'_> {
    /// Whether `frame` is on the list.
    #[inline]
    pub fn contains(&self, frame: FrameId) -> bool {
        self.extras[frame.index()].free_link.load(Relaxed) != 0
    }

    fn next(&self, frame: FrameId) -> u32 {
        self.extras[frame.index()].free_link.load(Relaxed).saturating_sub(1)
    }

    /// The frames, from the front.
    pub fn iter(&self) -> impl Iterator<Item = FrameId> {
        let first = FrameId::from_link(self.pool.free_head.load(Relaxed));
        core::iter::successors(first, |&frame| FrameId::from_link(self.next(frame)))
    }

    /// Puts `frame` at the front.
    pub fn push(&self, frame: FrameId) {
        self.extras[frame.index()].free_link.store(self.pool.free_head.load(Relaxed) + 1, Relaxed);
        self.pool.free_head.store(frame.link(), Relaxed);
        self.pool.free_count.store(self.pool.free_frames() + 1, Relaxed);
    }

    /// Removes the first frame that `take` accepts.
    #[inline]
    pub fn pop(&self, mut take: impl FnMut(FrameId) -> bool) -> Option<FrameId> {
        let mut before: Option<FrameId> = None;
        for frame in self.iter() {
            if take(frame) {
                let next = self.next(frame);
                match before {
                    None => self.pool.free_head.store(next, Relaxed),
                    Some(before) => self.extras[before.index()].free_link.store(next + 1, Relaxed),
                }
                self.forget(frame);
                self.pool.free_count.store(self.pool.free_frames() - 1, Relaxed);
                return Some(frame);
            }
            before = Some(frame);
        }
        None
    }

    /// Starts a rebuild, which then passes every frame to `push` or `forget`.
    pub fn reset(&self) {
        self.pool.free_head.store(0, Relaxed);
        self.pool.free_count.store(0, Relaxed);
    }

    /// Marks `frame` as off the list, without unlinking it.
    pub fn forget(&self, frame: FrameId) {
        self.extras[frame.index()].free_link.store(0, Relaxed);
    }
}
