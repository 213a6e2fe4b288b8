//! PostgreSQL's clock sweep: one hand over the frames, and a small count for each.

use crate::policy::{Frames, Hint, Notice, Policy};
use crate::state::{Parts, size_of_part};

const CAP: u8 = 5;

pub(crate) struct Clock<'s> {
    hand: &'s mut u32,
    size: u32,
}

impl<'s> Policy<'s> for Clock<'s> {
    const NAMES: &'static [&'static str] = &["clock"];
    const SUMMARY: &'static str =
        "PostgreSQL's clock sweep: the baseline, good where recency rules";
    const ON_HIT: Notice = Notice::Count(CAP);

    fn state_size(_frames: u32) -> usize {
        size_of_part::<u32>(1)
    }

    fn open(state: &'s mut [u8], frames: u32) -> Self {
        Self { hand: Parts(state).one(), size: frames }
    }

    fn load(&mut self, frame: u32, _page: u64, _hint: Hint, frames: &mut impl Frames) {
        frames.set_usage(frame, 1);
    }

    fn replace(&mut self, page: u64, hint: Hint, frames: &mut impl Frames) -> Option<u32> {
        // `CAP` laps bring every count to zero and the next finds a victim. One more ignores the
        // counts, in case other backends raise them as fast as the hand lowers them.
        for lap in 0..CAP + 2 {
            for _ in 0..self.size {
                let frame = *self.hand;
                *self.hand = if frame + 1 == self.size { 0 } else { frame + 1 };
                if frames.is_pinned(frame) {
                    continue;
                }
                let usage = frames.usage(frame);
                if lap <= CAP && usage != 0 {
                    frames.set_usage(frame, usage - 1);
                } else if frames.claim(frame) {
                    self.load(frame, page, hint, frames);
                    return Some(frame);
                }
            }
        }
        None
    }

    fn freed(&mut self, _frame: u32, _frames: &mut impl Frames) {}

    fn coldest(&self, limit: u32, frames: &impl Frames, visit: &mut impl FnMut(u32) -> bool) {
        let ahead = (*self.hand..self.size).chain(0..*self.hand).take(limit as usize);
        // Count 1 comes second: in a pool that only misses, every frame ahead of the hand has it.
        (0..=1)
            .flat_map(|usage| ahead.clone().filter(move |&frame| frames.usage(frame) == usage))
            .all(visit);
    }
}
