//! The clock family: one hand over the frames, and a small count for each.

use crate::policy::{Frames, Hint, Notice, Policy};
use crate::state::{Parts, size_of_part};
use core::marker::PhantomData;

/// What tells one clock from another.
pub(crate) trait Rules {
    const NAMES: &'static [&'static str];
    const SUMMARY: &'static str;
    const CAP: u8;
    /// Whether a use counts when its guard is released, and the hand ages pinned frames too.
    const IS_CLASSIC: bool = false;

    fn on_load(_hint: Hint) -> u8 {
        1
    }

    /// What the hand leaves of a count.
    fn aged(count: u8) -> u8;
}

pub(crate) struct Postgres;

impl Rules for Postgres {
    const NAMES: &'static [&'static str] = &["clock"];
    const SUMMARY: &'static str =
        "PostgreSQL's clock sweep: the baseline, good where recency rules";
    const CAP: u8 = 5;

    fn aged(count: u8) -> u8 {
        count - 1
    }
}

pub(crate) struct Classic;

impl Rules for Classic {
    const NAMES: &'static [&'static str] = &["clock-classic"];
    const SUMMARY: &'static str = "PostgreSQL 8.1's clock, as it is still taught";
    const CAP: u8 = 5;
    const IS_CLASSIC: bool = true;

    fn on_load(_hint: Hint) -> u8 {
        0
    }

    fn aged(count: u8) -> u8 {
        count - 1
    }
}

pub(crate) struct Osic;

impl Rules for Osic {
    const NAMES: &'static [&'static str] = &["osic"];
    const SUMMARY: &'static str = "A clock with one bit: the shortest sweeps, and close to lru";
    const CAP: u8 = 1;

    fn aged(_count: u8) -> u8 {
        0
    }
}

pub(crate) struct Recycle;

impl Rules for Recycle {
    const NAMES: &'static [&'static str] = &["recycle"];
    const SUMMARY: &'static str = "For a pool of bulk I/O: no page outlasts two laps unused";
    const CAP: u8 = 5;

    fn aged(_count: u8) -> u8 {
        0
    }
}

pub(crate) struct Jam;

impl Rules for Jam {
    const NAMES: &'static [&'static str] = &["jam"];
    const SUMMARY: &'static str = "For overflow data: forgets fast, and drops vacuumed pages first";
    const CAP: u8 = 3;

    fn on_load(hint: Hint) -> u8 {
        (hint != Hint::Vacuum).into()
    }

    fn aged(count: u8) -> u8 {
        count / 2
    }
}

pub(crate) struct Clock<'s, R> {
    hand: &'s mut u32,
    size: u32,
    rules: PhantomData<R>,
}

impl<'s, R: Rules> Policy<'s> for Clock<'s, R> {
    const NAMES: &'static [&'static str] = R::NAMES;
    const SUMMARY: &'static str = R::SUMMARY;
    const ON_HIT: Notice = if R::IS_CLASSIC { Notice::Ignore } else { Notice::Count(R::CAP) };
    const ON_RELEASE: Notice = if R::IS_CLASSIC { Notice::Count(R::CAP) } else { Notice::Ignore };

    fn state_size(_frames: u32) -> usize {
        size_of_part::<u32>(1)
    }

    fn open(state: &'s mut [u8], frames: u32) -> Self {
        Self { hand: Parts(state).one(), size: frames, rules: PhantomData }
    }

    fn load(&mut self, frame: u32, _page: u64, hint: Hint, frames: &mut impl Frames) {
        frames.set_usage(frame, R::on_load(hint));
    }

    fn replace(&mut self, page: u64, hint: Hint, frames: &mut impl Frames) -> Option<u32> {
        // `CAP` laps bring every count to zero and the next finds a victim. One more ignores the
        // counts, in case other backends raise them as fast as the hand lowers them.
        for lap in 0..R::CAP + 2 {
            for _ in 0..self.size {
                let frame = *self.hand;
                *self.hand = if frame + 1 == self.size { 0 } else { frame + 1 };
                let usage = frames.usage(frame);
                if lap <= R::CAP && usage != 0 {
                    if R::IS_CLASSIC || !frames.is_pinned(frame) {
                        frames.set_usage(frame, R::aged(usage));
                    }
                } else if frames.claim(frame) {
                    self.load(frame, page, hint, frames);
                    return Some(frame);
                }
            }
        }
        None
    }

    fn freed(&mut self, _frame: u32, _frames: &mut impl Frames) {}

    fn circle(&self, visit: &mut impl FnMut(u32)) -> Option<u32> {
        (0..self.size).for_each(visit);
        Some(*self.hand)
    }

    fn coldest(&self, limit: u32, frames: &impl Frames, visit: &mut impl FnMut(u32) -> bool) {
        let ahead = (*self.hand..self.size).chain(0..*self.hand).take(limit as usize);
        // Count 1 comes second: in a pool that only misses, every frame ahead of the hand has it.
        (0..=1)
            .flat_map(|usage| ahead.clone().filter(move |&frame| frames.usage(frame) == usage))
            .all(visit);
    }
}
