//! LRU and MRU, by the time of a frame's last release.

use crate::policy::{Frames, Hint, Notice, Policy};
use crate::queues::Queues;
use crate::state::Parts;

const QUEUE: usize = 0;

pub(crate) struct Recency<'s, const EVICTS_NEWEST: bool>(Queues<'s>);

impl<'s, const EVICTS_NEWEST: bool> Policy<'s> for Recency<'s, EVICTS_NEWEST> {
    const NAMES: &'static [&'static str] = if EVICTS_NEWEST { &["mru"] } else { &["lru"] };
    const SUMMARY: &'static str = if EVICTS_NEWEST {
        "Only for a loop that is larger than the pool: evicts the page used last"
    } else {
        "The textbook policy: good where recency rules, and emptied by one scan"
    };
    const ON_HIT: Notice = Notice::Ignore;
    const ON_RELEASE: Notice = Notice::Log;

    fn state_size(frames: u32) -> usize {
        Queues::size(frames as usize)
    }

    fn open(state: &'s mut [u8], frames: u32) -> Self {
        Self(Queues::open(&mut Parts(state), frames as usize))
    }

    fn release(&mut self, frame: u32, _frames: &mut impl Frames) {
        self.0.requeue(QUEUE, frame);
    }

    fn load(&mut self, frame: u32, _page: u64, _hint: Hint, _frames: &mut impl Frames) {
        self.0.push(QUEUE, frame);
    }

    fn replace(&mut self, _page: u64, _hint: Hint, frames: &mut impl Frames) -> Option<u32> {
        let claim = |&frame: &u32| frames.claim(frame);
        let victim = if EVICTS_NEWEST {
            self.0.newest_first(QUEUE).find(claim)
        } else {
            self.0.iter(QUEUE).find(claim)
        }?;
        self.0.requeue(QUEUE, victim);
        Some(victim)
    }

    fn freed(&mut self, frame: u32, _frames: &mut impl Frames) {
        self.0.remove(frame);
    }

    fn coldest(&self, limit: u32, _frames: &impl Frames, visit: &mut impl FnMut(u32) -> bool) {
        if EVICTS_NEWEST {
            self.0.newest_first(QUEUE).take(limit as usize).all(visit);
        } else {
            self.0.iter(QUEUE).take(limit as usize).all(visit);
        }
    }
}
