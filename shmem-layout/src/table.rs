//! The page table: chains of descriptors, by tag.
//!
//! Invariant, under a partition's lock: its chains hold exactly the frames whose tag falls in it,
//! and no two frames have the same tag. Without the lock a probe can be led astray, so a frame it
//! finds is only a hint and finding none proves nothing.

use crate::atomic::AtomicU32;
use crate::atomic::Ordering::{Relaxed, Release, SeqCst};
use crate::crash::{Point, point};
use crate::descriptor::Descriptor;
use crate::ids::{FrameId, Tag};
use crate::limits::{SPARE_FRAMES, TABLE_PARTITIONS};

/// Steps after which a probe without the lock gives up, in case it was led in circles.
const UNLOCKED_STEPS: usize = 8;
/// Buckets that share a cache line also share a lock.
const BUCKETS_PER_LINE: usize = 16;

/// Buckets for each frame, at least. A page that is not at the head of its chain is slow to hit.
const BUCKETS_PER_FRAME: usize = 4;

/// 1.154 as a fixed-point number: the fraction is a quarter of the golden ratio's.
const SPREAD: u64 = 0x1_278d_de6f;
/// The golden ratio's fraction.
const GOLDEN: u64 = 0x9e37_79b9;

/// A view of the page table.
#[derive(Clone, Copy)]
pub struct PageTable<'s> {
    buckets: &'s [AtomicU32],
    descriptors: &'s [Descriptor],
    /// By frame: the next one in its chain.
    next: &'s [AtomicU32],
    /// One less than the number of buckets.
    mask: usize,
    multiplier: u64,
}

impl<'s> PageTable<'s> {
    pub(crate) fn links_for(frames: u32) -> usize {
        (frames + SPARE_FRAMES) as usize + (frames as usize * BUCKETS_PER_FRAME).next_power_of_two()
    }

    pub(crate) fn new(links: &'s [AtomicU32], descriptors: &'s [Descriptor]) -> Self {
        let (buckets, next) = links.split_at(links.len() - descriptors.len());
        assert!(buckets.len().is_power_of_two());
        let mask = buckets.len() - 1;
        let multiplier = SPREAD & !(mask as u64) | (buckets.len() as u64 * GOLDEN) >> 32 | 1;
        Self { buckets, descriptors, next, mask, multiplier }
    }

    /// Multiplies the block number by a little more than one. So consecutive blocks fall on nearly
    /// consecutive buckets and never collide, while the fraction scatters strides. The
    /// multiplier's low bits start each relation a golden section of the table after the one before,
    /// which keeps any number of them about evenly apart.
    #[inline(always)]
    fn bucket(&self, tag: Tag) -> usize {
        (tag.0.wrapping_mul(self.multiplier) >> 32) as usize & self.mask
    }

    #[inline]
    fn partition_of(bucket: usize) -> usize {
        bucket / BUCKETS_PER_LINE % TABLE_PARTITIONS
    }

    /// The partition whose lock covers `tag`.
    #[inline]
    pub fn partition(&self, tag: Tag) -> usize {
        Self::partition_of(self.bucket(tag))
    }

    /// The frame that `link` names, if any.
    #[inline(always)]
    fn follow(&self, link: &AtomicU32) -> Option<(FrameId, &'s Descriptor)> {
        // The empty link wraps to an index that no frame has.
        let frame = FrameId(link.load(Relaxed).wrapping_sub(1));
        Some((frame, self.descriptors.get(frame.index())?))
    }

    #[cold]
    fn walk(&self, mut link: &'s AtomicU32, tag: Tag, steps: usize) -> Option<FrameId> {
        for _ in 0..steps {
            let (frame, descriptor) = self.follow(link)?;
            if descriptor.tag.load(Relaxed) == tag.0 {
                return Some(frame);
            }
            link = &self.next[frame.index()];
        }
        None
    }

    /// Looks for `tag` without the lock, at the head of its chain only.
    #[inline(always)]
    pub fn peek(&self, tag: Tag) -> Option<(FrameId, &'s Descriptor)> {
        self.head(tag).filter(|(_, descriptor)| descriptor.tag.load(Relaxed) == tag.0)
    }

    /// The frame that most likely has `tag`, if any does: the head of its chain.
    #[inline(always)]
    pub fn head(&self, tag: Tag) -> Option<(FrameId, &'s Descriptor)> {
        // SAFETY: `bucket` masks its result, and `new` made the mask from the number of buckets.
        self.follow(unsafe { self.buckets.get_unchecked(self.bucket(tag)) })
    }

    /// Looks for `tag` without the lock.
    #[inline(always)]
    pub fn probe(&self, tag: Tag) -> Option<(FrameId, &'s Descriptor)> {
        let (frame, descriptor) = self.head(tag)?;
        if descriptor.tag.load(Relaxed) == tag.0 {
            return Some((frame, descriptor));
        }
        let frame = self.walk(&self.next[frame.index()], tag, UNLOCKED_STEPS)?;
        Some((frame, &self.descriptors[frame.index()]))
    }

    /// Under the lock: the frame tagged `tag`.
    #[inline]
    pub fn find(&self, tag: Tag) -> Option<FrameId> {
        self.head(tag)?;
        self.walk(&self.buckets[self.bucket(tag)], tag, self.descriptors.len())
    }

    /// Under the lock and a claim: tags an untagged frame and enters it.
    #[inline]
    pub fn insert(&self, frame: FrameId, tag: Tag) {
        // Sequentially consistent, so that a loader sees a truncate's fence or the truncate sees it.
        self.descriptors[frame.index()].tag.store(tag.0, SeqCst);
        point(Point::TableTagged);
        self.link(frame, tag);
        point(Point::TableLinked);
    }

    #[inline]
    fn link(&self, frame: FrameId, tag: Tag) {
        let head = &self.buckets[self.bucket(tag)];
        self.next[frame.index()].store(head.load(Relaxed), Relaxed);
        head.store(frame.link(), Relaxed);
    }

    /// Under the lock and a claim: takes an invalid frame out and clears its tag.
    #[inline]
    pub fn remove(&self, frame: FrameId) {
        let descriptor = &self.descriptors[frame.index()];
        let mut link = &self.buckets[self.bucket(descriptor.tag())];
        while let Some(current) = FrameId::from_link(link.load(Relaxed)) {
            if current == frame {
                link.store(self.next[frame.index()].load(Relaxed), Relaxed);
                break;
            }
            link = &self.next[current.index()];
        }
        point(Point::TableUnlinked);
        descriptor.tag.store(Tag::NONE.0, Release);
    }

    /// Empties the table of a retired segment, in which nothing is looked up under the lock.
    pub fn clear(&self) {
        self.buckets.iter().for_each(|head| head.store(0, Relaxed));
    }

    /// Under the lock: makes the chains of `partition` anew from the descriptors.
    pub fn rebuild(&self, partition: usize) {
        let lines = self.buckets.chunks(BUCKETS_PER_LINE).skip(partition).step_by(TABLE_PARTITIONS);
        lines.flatten().for_each(|head| head.store(0, Relaxed));
        point(Point::RepairTableCleared);
        for (frame, descriptor) in (0..).map(FrameId).zip(self.descriptors) {
            let tag = descriptor.tag();
            if tag != Tag::NONE && self.partition(tag) == partition {
                self.link(frame, tag);
                point(Point::RepairTableLinked);
            }
        }
    }

    /// Under the lock: every frame in the chains of `partition`. A cycle yields too many.
    pub fn chained(&self, partition: usize) -> impl Iterator<Item = FrameId> {
        let heads = self.buckets.iter().enumerate();
        let follow = |link: &AtomicU32| FrameId::from_link(link.load(Relaxed));
        heads
            .filter(move |(bucket, _)| Self::partition_of(*bucket) == partition)
            .flat_map(move |(_, head)| {
                core::iter::successors(follow(head), move |frame| {
                    follow(self.next.get(frame.index())?)
                })
            })
            .take(self.descriptors.len() + 1)
    }
}
