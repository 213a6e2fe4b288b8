//! What a frame holds.

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

use super::history::History;
use super::model::Model;

#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
pub(super) struct Tenant {
    pub(super) kind: u8,
    /// The low byte of the last lap whose wait the model has heard of.
    counted_lap: u8,
    /// Only for `TRACKED`.
    pub(super) history: History,
}

impl Tenant {
    pub(super) const FREE: u8 = 0;
    pub(super) const TRACKED: u8 = 1;
    /// Loaded by a vacuum or a bulk read and not used since. It teaches the model nothing.
    pub(super) const PASSING: u8 = 2;

    /// For a page whose history is dated to the hand's first visit.
    #[inline]
    pub(super) fn tracked(history: History) -> Self {
        Self { kind: Self::TRACKED, counted_lap: (history.lap as u8).wrapping_sub(1), history }
    }

    /// Tells the model of its wait up to `lap`, and gives its age.
    #[inline]
    pub(super) fn count_wait(&mut self, lap: u16, model: &mut Model) -> u16 {
        let age = self.history.age(lap).unwrap_or(0);
        let laps = (lap as u8).wrapping_sub(core::mem::replace(&mut self.counted_lap, lap as u8));
        model.record_wait(self.history, age, laps.into());
        age
    }
}
