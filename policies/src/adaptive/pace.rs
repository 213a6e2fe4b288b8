//! How often each chore is done. A model that has settled loses next to nothing if they are done less
//! often, and the more so in a large pool, where a lap takes more misses and yields more evidence.

use super::history::{band_of, first_age_in};

/// So the rank of an idle page follows the model at least once in 16 laps.
const MOST_SKIPS: usize = 15;

#[derive(Clone, Copy)]
pub(super) struct Pace {
    is_eager: bool,
    /// One miss does the chores of this many, which are at most a 32nd of a lap. That is quicker than
    /// each doing its own, since the read of a page pushes the model out of the processor's caches.
    pub(super) misses: u32,
}

impl Pace {
    pub(super) fn new(groups: usize, is_eager: bool) -> Self {
        let misses = if is_eager { 1 } else { 1 << (groups / 32).clamp(1, 16).ilog2() };
        Self { is_eager, misses }
    }

    /// The sets of ghosts that are swept for those misses.
    #[inline]
    pub(super) fn ghost_sets(self) -> u32 {
        (self.misses / 4).max(1)
    }

    /// An eager model refreshes a class at every miss instead.
    #[inline]
    pub(super) fn misses_per_refresh(self) -> u32 {
        (self.misses * 2).max(8)
    }

    /// Whether a refresh falls to the misses that end with number `last`.
    pub(super) fn refreshes_by(self, last: u64) -> bool {
        self.is_eager || last % u64::from(self.misses_per_refresh()) < self.misses.into()
    }

    /// How often the hand may pass an idle page after it has reached `age`. Its rank changes little within
    /// a band.
    #[inline]
    pub(super) fn skips_at(self, age: u16) -> u8 {
        let left_in_band = first_age_in(band_of(age) + 1) - 1 - usize::from(age);
        left_in_band.min(if self.is_eager { 0 } else { MOST_SKIPS }) as u8
    }
}
