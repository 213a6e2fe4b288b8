//! The simplified 2Q of Johnson and Shasha (VLDB 1994), by the time of release.

use crate::policy::{Frames, Hint, Notice, Policy};
use crate::queues::Queues;
use crate::state::Parts;

/// The FIFO of frames that were released at most once.
const A1: usize = 0;
/// The LRU list of the others.
const AM: usize = 1;

pub(crate) struct TwoQueue<'s> {
    queues: Queues<'s>,
    size: u32,
}

impl TwoQueue<'_> {
    fn victim_queue(&self) -> usize {
        if self.queues.len(A1) >= self.size / 2 { A1 } else { AM }
    }
}

impl<'s> Policy<'s> for TwoQueue<'s> {
    const NAMES: &'static [&'static str] = &["2q"];
    const SUMMARY: &'static str = "The simplest policy that keeps half of the pool safe from scans";
    const ON_HIT: Notice = Notice::Ignore;
    const ON_RELEASE: Notice = Notice::Log;

    fn state_size(frames: u32) -> usize {
        Queues::size(frames as usize)
    }

    fn open(state: &'s mut [u8], frames: u32) -> Self {
        Self { queues: Queues::open(&mut Parts(state), frames as usize), size: frames }
    }

    fn release(&mut self, frame: u32, frames: &mut impl Frames) {
        // Usage says whether the frame has been released before.
        self.queues.requeue(if frames.usage(frame) == 0 { A1 } else { AM }, frame);
        frames.set_usage(frame, 1);
    }

    fn load(&mut self, frame: u32, _page: u64, _hint: Hint, frames: &mut impl Frames) {
        self.queues.push(A1, frame);
        frames.set_usage(frame, 0);
    }

    fn replace(&mut self, page: u64, hint: Hint, frames: &mut impl Frames) -> Option<u32> {
        let victim = self.queues.take_oldest(self.victim_queue(), frames)?;
        self.load(victim, page, hint, frames);
        Some(victim)
    }

    fn freed(&mut self, frame: u32, _frames: &mut impl Frames) {
        self.queues.remove(frame);
    }

    fn coldest(&self, limit: u32, _frames: &impl Frames, visit: &mut impl FnMut(u32) -> bool) {
        self.queues.both(self.victim_queue()).take(limit as usize).all(visit);
    }
}
