//! Clock with Adaptive Replacement, of Bansal and Modha (FAST 2004): ARC with a bit for a hit.

use crate::directory::{Directory, OFTEN, ONCE};
use crate::policy::{Frames, Hint, Notice, Policy};

pub(crate) struct Car<'s>(Directory<'s>);

impl Car<'_> {
    fn victim_list(&self) -> usize {
        if f64::from(self.0.resident.len(ONCE)) >= self.0.target.max(1.0) { ONCE } else { OFTEN }
    }

    fn take_victim(&mut self, frames: &mut impl Frames) -> Option<u32> {
        // Two passes clear every bit. If they end without a victim, pins are in the way or the bits
        // are being set again, and any unpinned frame will do.
        for _ in 0..=2 * self.0.size {
            let list = self.victim_list();
            let Some(frame) = self.0.resident.iter(list).find(|&frame| !frames.is_pinned(frame))
            else {
                break;
            };
            if frames.usage(frame) != 0 {
                frames.set_usage(frame, 0);
                self.0.resident.requeue(OFTEN, frame);
            } else if frames.claim(frame) {
                self.0.resident.remove(frame);
                return Some(frame);
            } else {
                self.0.resident.requeue(list, frame);
            }
        }
        self.0.resident.take_oldest(self.victim_list(), frames)
    }
}

impl<'s> Policy<'s> for Car<'s> {
    const NAMES: &'static [&'static str] = &["car"];
    const SUMMARY: &'static str = "Nearly the misses of arc, with a hit as cheap as a clock's";
    const ON_HIT: Notice = Notice::Count(1);

    fn state_size(frames: u32) -> usize {
        Directory::state_size(frames)
    }

    fn open(state: &'s mut [u8], frames: u32) -> Self {
        Self(Directory::open(state, frames))
    }

    fn load(&mut self, frame: u32, page: u64, hint: Hint, frames: &mut impl Frames) {
        let was_ghost = self.0.recall(page, hint).is_some();
        if !was_ghost {
            self.0.make_room_for_stranger();
        }
        self.0.admit(frame, was_ghost, hint);
        frames.set_usage(frame, 0);
    }

    fn replace(&mut self, page: u64, hint: Hint, frames: &mut impl Frames) -> Option<u32> {
        let victim = self.take_victim(frames)?;
        self.0.ghosts.add(self.0.resident.home(victim), frames.page(victim));
        self.load(victim, page, hint, frames);
        Some(victim)
    }

    fn evicted(&mut self, frame: u32, page: u64, frames: &mut impl Frames) {
        self.0.ghosts.add(self.0.resident.home(frame), page);
        self.freed(frame, frames);
    }

    fn freed(&mut self, frame: u32, _frames: &mut impl Frames) {
        self.0.resident.remove(frame);
    }

    fn coldest(&self, limit: u32, frames: &impl Frames, visit: &mut impl FnMut(u32) -> bool) {
        let oldest = self.0.resident.both(self.victim_list()).take(limit as usize);
        oldest.filter(|&frame| frames.usage(frame) == 0).all(visit);
    }
}
