//! YACLOCK: a queue of frames with a reference bit each, and a hand that keeps its place.
//! Without pins it is the same algorithm as SIEVE (Zhang et al., NSDI 2024).

use crate::list::{Link, List, MaybeIndex};
use crate::policy::{Frames, Hint, Notice, Policy};
use crate::state::{Parts, size_of_part};

pub(crate) struct Yaclock<'s> {
    queue: &'s mut List,
    hand: &'s mut MaybeIndex,
    links: &'s mut [Link],
}

impl Yaclock<'_> {
    fn under_hand(&self) -> Option<u32> {
        self.hand.get().or(self.queue.head())
    }

    fn after(&self, frame: u32) -> Option<u32> {
        self.links[frame as usize].next().or(self.queue.head())
    }
}

impl<'s> Policy<'s> for Yaclock<'s> {
    const NAMES: &'static [&'static str] = &["yaclock", "sieve"];
    const SUMMARY: &'static str = "The default: cheap, and quick to drop pages that are used once";
    const ON_HIT: Notice = Notice::Count(1);

    fn state_size(frames: u32) -> usize {
        size_of_part::<List>(1)
            + size_of_part::<MaybeIndex>(1)
            + size_of_part::<Link>(frames as usize)
    }

    fn open(state: &'s mut [u8], frames: u32) -> Self {
        let mut parts = Parts(state);
        Self { queue: parts.one(), hand: parts.one(), links: parts.slice(frames as usize) }
    }

    fn load(&mut self, frame: u32, _page: u64, _hint: Hint, frames: &mut impl Frames) {
        self.queue.push_tail(self.links, frame);
        frames.set_usage(frame, 0);
    }

    fn replace(&mut self, page: u64, hint: Hint, frames: &mut impl Frames) -> Option<u32> {
        // One lap clears the bits and the next finds a victim. A third ignores the bits, in case
        // other backends set them as fast as the hand clears them.
        for lap in 0..3 {
            for _ in 0..self.queue.len() {
                let frame = self.under_hand()?;
                *self.hand = MaybeIndex::new(self.after(frame));
                if frames.is_pinned(frame) {
                    continue;
                }
                if lap < 2 && frames.usage(frame) != 0 {
                    frames.set_usage(frame, 0);
                } else if frames.claim(frame) {
                    self.queue.remove(self.links, frame);
                    self.load(frame, page, hint, frames);
                    return Some(frame);
                }
            }
        }
        None
    }

    fn freed(&mut self, frame: u32, _frames: &mut impl Frames) {
        if self.hand.get() == Some(frame) {
            *self.hand = MaybeIndex::new(self.after(frame).filter(|&next| next != frame));
        }
        self.queue.remove(self.links, frame);
    }

    fn circle(&self, visit: &mut impl FnMut(u32)) -> Option<u32> {
        core::iter::successors(self.queue.head(), |&frame| self.links[frame as usize].next())
            .for_each(visit);
        self.under_hand()
    }

    fn coldest(&self, limit: u32, frames: &impl Frames, visit: &mut impl FnMut(u32) -> bool) {
        core::iter::successors(self.under_hand(), |&frame| self.after(frame))
            .take(limit.min(self.queue.len()) as usize)
            .filter(|&frame| frames.usage(frame) == 0)
            .all(visit);
    }
}
