//! The Adaptive Replacement Cache of Megiddo and Modha (FAST 2003).

use crate::directory::{Directory, OFTEN, ONCE};
use crate::policy::{Frames, Hint, Notice, Policy};

pub(crate) struct Arc<'s>(Directory<'s>);

impl Arc<'_> {
    fn victim_list(&self, ghost_list: Option<usize>) -> usize {
        let (once, target) = (f64::from(self.0.resident.len(ONCE)), *self.0.target);
        if once > target || once == target && ghost_list == Some(OFTEN) { ONCE } else { OFTEN }
    }
}

impl<'s> Policy<'s> for Arc<'s> {
    const NAMES: &'static [&'static str] = &["arc"];
    const SUMMARY: &'static str =
        "Balances recency against frequency by itself, and is rarely worse than lru";
    const ON_HIT: Notice = Notice::Log;

    fn state_size(frames: u32) -> usize {
        Directory::state_size(frames)
    }

    fn open(state: &'s mut [u8], frames: u32) -> Self {
        Self(Directory::open(state, frames))
    }

    fn hit(&mut self, frame: u32, _frames: &mut impl Frames) {
        self.0.resident.requeue(OFTEN, frame);
    }

    fn load(&mut self, frame: u32, page: u64, hint: Hint, _frames: &mut impl Frames) {
        let was_ghost = self.0.recall(page, hint).is_some();
        if !was_ghost {
            self.0.make_room_for_stranger();
        }
        self.0.admit(frame, was_ghost, hint);
    }

    fn replace(&mut self, page: u64, hint: Hint, frames: &mut impl Frames) -> Option<u32> {
        let ghost_list = self.0.recall(page, hint);
        let victim = self.0.resident.take_oldest(self.victim_list(ghost_list), frames)?;
        self.0.ghosts.add(self.0.resident.home(victim), frames.page(victim));
        if ghost_list.is_none() {
            // With T1 as large as the pool, this drops the ghost just made, as the paper has it.
            self.0.make_room_for_stranger();
        }
        self.0.admit(victim, ghost_list.is_some(), hint);
        Some(victim)
    }

    fn evicted(&mut self, frame: u32, page: u64, frames: &mut impl Frames) {
        self.0.ghosts.add(self.0.resident.home(frame), page);
        self.freed(frame, frames);
    }

    fn freed(&mut self, frame: u32, _frames: &mut impl Frames) {
        self.0.resident.remove(frame);
    }

    fn coldest(&self, limit: u32, _frames: &impl Frames, visit: &mut impl FnMut(u32) -> bool) {
        self.0.resident.both(self.victim_list(None)).take(limit as usize).all(visit);
    }
}
