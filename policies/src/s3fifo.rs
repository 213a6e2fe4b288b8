//! S3-FIFO, of Yang and others (SOSP 2023): a small queue filters what enters the main one.

use crate::ghosts::Ghosts;
use crate::policy::{Frames, Hint, Notice, Policy};
use crate::queues::Queues;
use crate::state::{Parts, size_of_part};

const SMALL: usize = 0;
const MAIN: usize = 1;
const CAP: u8 = 3;
/// Hits in the small queue that earn a place in the main one.
const PROMOTION: u8 = 2;

pub(crate) struct S3Fifo<'s> {
    has_evicted: &'s mut u8,
    queues: Queues<'s>,
    ghosts: Ghosts<'s>,
    size: u32,
}

fn ghost_capacity(frames: u32) -> usize {
    (frames as usize * 9 / 10).max(1)
}

impl S3Fifo<'_> {
    fn small_size(&self) -> u32 {
        (self.size / 10).max(2)
    }

    fn victim_queue(&self) -> usize {
        let main_is_over = self.queues.len(MAIN) > self.size.saturating_sub(self.small_size());
        if main_is_over || self.queues.len(SMALL) == 0 { MAIN } else { SMALL }
    }

    fn take_victim(&mut self, frames: &mut impl Frames) -> Option<u32> {
        let mut queue = self.victim_queue();
        // Enough steps to bring every count to zero. If they end without a victim, the counts are
        // being raised again or pins are in the way, and any unpinned frame will do.
        for _ in 0..u64::from(self.size) * u64::from(CAP + 2) {
            let Some(frame) = self.queues.iter(queue).find(|&frame| !frames.is_pinned(frame))
            else {
                if core::mem::replace(&mut queue, MAIN) == MAIN {
                    break;
                }
                continue;
            };
            match (queue, frames.usage(frame)) {
                (SMALL, PROMOTION..) => frames.set_usage(frame, 0),
                (MAIN, usage @ 1..) => frames.set_usage(frame, usage - 1),
                _ if frames.claim(frame) => {
                    self.queues.remove(frame);
                    return Some(frame);
                }
                _ => {}
            }
            self.queues.requeue(MAIN, frame);
        }
        self.queues.take_oldest(SMALL, frames)
    }

    fn admit(&mut self, frame: u32, was_ghost: bool, frames: &mut impl Frames) {
        let overflows = *self.has_evicted == 0 && self.queues.len(SMALL) >= self.small_size();
        self.queues.push(if was_ghost || overflows { MAIN } else { SMALL }, frame);
        frames.set_usage(frame, 0);
    }
}

impl<'s> Policy<'s> for S3Fifo<'s> {
    const NAMES: &'static [&'static str] = &["s3fifo"];
    const SUMMARY: &'static str = "For skewed work with many pages that are used once; cheap hits";
    const ON_HIT: Notice = Notice::Count(CAP);

    fn state_size(frames: u32) -> usize {
        size_of_part::<u8>(1) + Queues::size(frames as usize) + Ghosts::size(ghost_capacity(frames))
    }

    fn open(state: &'s mut [u8], size: u32) -> Self {
        let parts = &mut Parts(state);
        let (has_evicted, queues) = (parts.one(), Queues::open(parts, size as usize));
        Self { has_evicted, queues, ghosts: Ghosts::open(parts, ghost_capacity(size)), size }
    }

    fn load(&mut self, frame: u32, page: u64, _hint: Hint, frames: &mut impl Frames) {
        let was_ghost = self.ghosts.take(page).is_some();
        self.admit(frame, was_ghost, frames);
    }

    fn replace(&mut self, page: u64, _hint: Hint, frames: &mut impl Frames) -> Option<u32> {
        let victim = self.take_victim(frames)?;
        let was_ghost = self.ghosts.take(page).is_some();
        if self.queues.home(victim) == SMALL {
            self.ghosts.add(0, frames.page(victim));
        }
        *self.has_evicted = 1;
        self.admit(victim, was_ghost, frames);
        Some(victim)
    }

    fn evicted(&mut self, frame: u32, page: u64, frames: &mut impl Frames) {
        if self.queues.home(frame) == SMALL {
            self.ghosts.add(0, page);
        }
        self.freed(frame, frames);
    }

    fn freed(&mut self, frame: u32, _frames: &mut impl Frames) {
        self.queues.remove(frame);
    }

    fn coldest(&self, limit: u32, frames: &impl Frames, visit: &mut impl FnMut(u32) -> bool) {
        let stays_from = |frame| if self.queues.home(frame) == SMALL { PROMOTION } else { 1 };
        let oldest = self.queues.both(self.victim_queue()).take(limit as usize);
        oldest.filter(|&frame| frames.usage(frame) < stays_from(frame)).all(visit);
    }
}
