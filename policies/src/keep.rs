//! A pool that never evicts.

use crate::policy::{Frames, Hint, Notice, Policy};

pub(crate) struct Keep;

impl Policy<'_> for Keep {
    const NAMES: &'static [&'static str] = &["keep"];
    const SUMMARY: &'static str =
        "For pages that must stay: never evicts, so a miss in a full pool fails";
    const ON_HIT: Notice = Notice::Ignore;
    const EVICTS: bool = false;

    fn state_size(_frames: u32) -> usize {
        0
    }

    fn open(_state: &mut [u8], _frames: u32) -> Self {
        Self
    }

    fn load(&mut self, _frame: u32, _page: u64, _hint: Hint, _frames: &mut impl Frames) {}

    fn replace(&mut self, _page: u64, _hint: Hint, _frames: &mut impl Frames) -> Option<u32> {
        None
    }

    fn freed(&mut self, _frame: u32, _frames: &mut impl Frames) {}

    fn coldest(&self, _limit: u32, _frames: &impl Frames, _visit: &mut impl FnMut(u32) -> bool) {}
}
