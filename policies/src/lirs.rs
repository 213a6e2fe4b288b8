//! LIRS, of Jiang and Zhang (SIGMETRICS 2002), with stamps in place of its stack, so that nothing
//! is ever pruned. A page is hot if it came back sooner than the oldest hot page has.

use crate::ghosts::Ghosts;
use crate::policy::{Frames, Hint, Notice, Policy};
use crate::queues::Queues;
use crate::stamps::Timeline;
use crate::state::{Parts, size_of_part};

const COLD: usize = 0;
const HOT: usize = 1;
const GHOSTS_PER_FRAME: usize = 8;

pub(crate) struct Lirs<'s> {
    timeline: &'s mut Timeline,
    queues: Queues<'s>,
    ghosts: Ghosts<'s>,
    /// The last use of each frame's page, and after those of each ghost.
    stamps: &'s mut [u32],
    size: u32,
}

impl Lirs<'_> {
    fn hot_frames(&self) -> u32 {
        self.size.saturating_sub((self.size / 100).max(2))
    }

    /// Queues a frame whose page was last used at `previous`.
    fn use_cold(&mut self, frame: u32, previous: u32) {
        let outdone =
            self.queues.head(HOT).filter(|&oldest| previous > self.stamps[oldest as usize]);
        if self.queues.len(HOT) < self.hot_frames() {
            self.queues.push(HOT, frame);
        } else if let Some(oldest) = outdone {
            self.queues.requeue(COLD, oldest);
            self.queues.push(HOT, frame);
        } else {
            self.queues.push(COLD, frame);
        }
        self.stamp(frame);
    }

    fn stamp(&mut self, frame: u32) {
        self.stamps[frame as usize] = self.timeline.tick(frame, &mut *self.stamps);
    }

    fn remember(&mut self, frame: u32, page: u64) {
        let ghost = self.ghosts.add(0, page);
        self.stamps[self.size as usize + ghost as usize] = self.stamps[frame as usize];
    }

    fn recall(&mut self, page: u64) -> u32 {
        self.ghosts.take(page).map_or(0, |ghost| self.stamps[self.size as usize + ghost as usize])
    }

    fn admit(&mut self, frame: u32, previous: u32, hint: Hint) {
        if hint == Hint::Vacuum {
            self.timeline.pass(frame);
            self.queues.push_head(COLD, frame);
            self.stamps[frame as usize] = previous;
        } else {
            self.use_cold(frame, previous);
        }
    }
}

impl<'s> Policy<'s> for Lirs<'s> {
    const NAMES: &'static [&'static str] = &["lirs"];
    const SUMMARY: &'static str =
        "For loops and scans larger than the pool; slow to follow a change";
    const ON_HIT: Notice = Notice::Log;

    fn state_size(frames: u32) -> usize {
        let (frames, ghosts) = (frames as usize, frames as usize * GHOSTS_PER_FRAME);
        size_of_part::<Timeline>(1)
            + Queues::size(frames)
            + Ghosts::size(ghosts)
            + size_of_part::<u32>(frames + ghosts)
    }

    fn open(state: &'s mut [u8], size: u32) -> Self {
        let (parts, frames, ghosts) =
            (&mut Parts(state), size as usize, size as usize * GHOSTS_PER_FRAME);
        let (timeline, queues) = (parts.one(), Queues::open(parts, frames));
        Self {
            timeline,
            queues,
            ghosts: Ghosts::open(parts, ghosts),
            stamps: parts.slice(frames + ghosts),
            size,
        }
    }

    fn hit(&mut self, frame: u32, _frames: &mut impl Frames) {
        if self.timeline.repeats(frame) {
            return;
        }
        if self.queues.home(frame) == HOT {
            self.queues.requeue(HOT, frame);
            self.stamp(frame);
        } else {
            self.queues.remove(frame);
            self.use_cold(frame, self.stamps[frame as usize]);
        }
    }

    fn load(&mut self, frame: u32, page: u64, hint: Hint, _frames: &mut impl Frames) {
        let previous = self.recall(page);
        self.admit(frame, previous, hint);
    }

    fn replace(&mut self, page: u64, hint: Hint, frames: &mut impl Frames) -> Option<u32> {
        let victim = self.queues.take_oldest(COLD, frames)?;
        let previous = self.recall(page);
        self.remember(victim, frames.page(victim));
        self.admit(victim, previous, hint);
        Some(victim)
    }

    fn evicted(&mut self, frame: u32, page: u64, frames: &mut impl Frames) {
        self.remember(frame, page);
        self.freed(frame, frames);
    }

    fn freed(&mut self, frame: u32, _frames: &mut impl Frames) {
        self.queues.remove(frame);
    }

    fn coldest(&self, limit: u32, _frames: &impl Frames, visit: &mut impl FnMut(u32) -> bool) {
        self.queues.both(COLD).take(limit as usize).all(visit);
    }
}
