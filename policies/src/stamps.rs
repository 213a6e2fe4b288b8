//! The time of the LIRS family: it counts requests, but not immediate repeats.

use crate::list::MaybeIndex;
use zerocopy::{FromBytes, IntoBytes, KnownLayout};

/// Stamps are 32 bits wide to save room. When they run out, all are moved back by this much.
const REWIND: u32 = 1 << 31;

/// Stamps are even, so that there is a place just before each. Zero is "never".
#[derive(FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
pub(crate) struct Timeline {
    now: u32,
    last_frame: MaybeIndex,
}

impl Timeline {
    /// Whether the last request was for the page in `frame` too.
    #[inline]
    pub(crate) fn repeats(&self, frame: u32) -> bool {
        self.last_frame.get() == Some(frame)
    }

    /// Notes a request for the page in `frame` that earns no stamp.
    #[inline]
    pub(crate) fn pass(&mut self, frame: u32) {
        self.last_frame = MaybeIndex::new(Some(frame));
    }

    /// Stamps a request for the page in `frame`. Once in a billion requests it goes through
    /// `stamps`, and the oldest of them become equal.
    #[inline]
    pub(crate) fn tick<'a>(
        &mut self,
        frame: u32,
        stamps: impl IntoIterator<Item = &'a mut u32>,
    ) -> u32 {
        if self.now == u32::MAX - 1 {
            self.now -= REWIND;
            stamps
                .into_iter()
                .filter(|stamp| **stamp != 0)
                .for_each(|stamp| *stamp = stamp.saturating_sub(REWIND).max(1));
        }
        self.last_frame = MaybeIndex::new(Some(frame));
        self.now += 2;
        self.now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn running_out_of_stamps_keeps_their_order() {
        let mut timeline = Timeline { now: u32::MAX - 3, last_frame: MaybeIndex::default() };
        let mut stamps = [0, 2, u32::MAX - 5, timeline.tick(0, [])];
        let next = timeline.tick(0, &mut stamps);
        assert!(stamps[0] == 0 && stamps.is_sorted_by(|a, b| a < b) && stamps[3] < next);
    }
}
