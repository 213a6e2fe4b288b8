//! Detects an abrupt change of workload.
//!
//! To keep old pages the policy evicts young ones that LRU would keep. A miss on such a young page
//! adds to a *debt*, and a hit on such an old page repays it. In a steady workload the debt keeps
//! returning to zero. After a change new pages miss and old ones are silent, so it only grows.

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

use super::model::EXTRA_FRAMES;
use super::shadow_lru::ShadowLru;

/// A hit on an old page repays several misses: after a real change there are hardly any.
const REPAID_BY_HIT: f64 = 4.0;
/// Keeps rare losses from adding up.
const FORGIVEN_EACH_MISS: f64 = 0.02;
/// A change is a new debt this many times the usual debt...
const TOLERANCE: f64 = 2.0;
/// ...and this much more, which chance does not explain.
const NOISE: f64 = 32.0;
/// The usual debt fades over this many misses for each frame.
const MEMORY: f64 = 8.0;
const FIRST_USUAL_DEBT_PER_FRAME: f64 = 0.125;
/// Pages used this recently when a change is detected may belong to the new workload.
const GRACE_LAPS: u16 = 2;

#[derive(FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
pub(super) struct ChangeDetector {
    lru: ShadowLru,
    debt: f64,
    /// The part of the debt that is owed to new pages: those last used in `new_lap` or later. The
    /// rest is the old workload coming back, which is no sign of a change.
    new_debt: f64,
    /// The highest the debt has been since it was last zero.
    peak_debt: f64,
    /// The highest debt that was repaid lately. A bursty workload thus raises no alarm.
    usual_debt: f64,
    /// The lap before the one in which `new_debt` began.
    new_lap: u16,
    /// Pages of this age or more were last used before the latest change.
    stale_age: u16,
    padding: u32,
}

impl ChangeDetector {
    pub(super) fn init(&mut self, frames: usize) {
        self.usual_debt = frames as f64 * FIRST_USUAL_DEBT_PER_FRAME;
        self.stale_age = u16::MAX;
    }

    #[inline]
    pub(super) fn is_stale(&self, age: u16) -> bool {
        age >= self.stale_age
    }

    #[inline]
    pub(super) fn end_lap(&mut self) {
        self.stale_age = self.stale_age.saturating_add(1);
    }

    #[inline]
    pub(super) fn record_load(&mut self, lap: u16) {
        self.lru.insert(lap);
    }

    /// A resident page that was last used in lap `last_use` was used in `lap`.
    #[inline]
    pub(super) fn record_hit(&mut self, last_use: u16, lap: u16) {
        if !self.lru.may_hold(last_use) {
            self.repay(REPAID_BY_HIT);
        }
        self.lru.remove(last_use);
        self.lru.insert(lap);
    }

    /// An evicted page that was last used in lap `last_use` is wanted in `lap`.
    #[inline]
    pub(super) fn record_ghost_hit(&mut self, last_use: u16, lap: u16) {
        if self.lru.holds(last_use) {
            if self.new_debt == 0.0 {
                self.new_lap = lap.wrapping_sub(1);
            }
            if last_use.wrapping_sub(self.new_lap).cast_signed() >= 0 {
                self.new_debt += 1.0;
            }
            self.debt += 1.0;
            self.peak_debt = self.peak_debt.max(self.debt);
        }
        self.lru.remove(last_use);
    }

    /// Counts `misses`, and says whether the workload has just changed.
    pub(super) fn detect(&mut self, misses: u32, lap: u16, frames: usize) -> bool {
        self.lru.trim(lap, frames);
        self.repay(FORGIVEN_EACH_MISS * f64::from(misses));
        let fade = 1.0 - f64::from(misses) / (MEMORY * (frames as f64 + f64::from(EXTRA_FRAMES)));
        // The floor keeps it out of the denormal numbers.
        self.usual_debt = (self.usual_debt * fade).max(FORGIVEN_EACH_MISS);
        let has_changed = self.new_debt > NOISE + TOLERANCE * self.usual_debt;
        if has_changed {
            (self.debt, self.new_debt, self.peak_debt) = (0.0, 0.0, 0.0);
            self.stale_age = GRACE_LAPS;
        }
        has_changed
    }

    #[inline]
    fn repay(&mut self, amount: f64) {
        self.debt = (self.debt - amount).max(0.0);
        self.new_debt = (self.new_debt - amount).max(0.0);
        if self.debt == 0.0 {
            self.usual_debt = self.usual_debt.max(core::mem::take(&mut self.peak_debt));
        }
    }
}
