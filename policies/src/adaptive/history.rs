//! What is remembered of a page, and the classes and age bands that the model learns about.

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

/// Ages, in laps of the hand, stop here: far enough from 2^15 that laps may wrap.
pub(super) const MAX_AGE: u16 = 4000;
/// Bands of age: 0, 1, 2-3, 4-5, 6-9, 10-13 and so on, two to each doubling.
pub(super) const BANDS: usize = band_of(MAX_AGE + 1) + 1;
/// A page has one class in each view: of its own reuse, of how it came in, and of its neighbourhood.
pub(super) const VIEWS: usize = 3;
/// By the run that loaded the page, whether it was reused since, and whether never, once or more in all.
const ARRIVAL_CLASSES: usize = (RUN_GRADES * 2 * 3) as usize;
/// By the page's own heat and that of its extent.
const NEIGHBOURHOOD_CLASSES: usize = (HEAT_GRADES * EXTENT_GRADES) as usize;
/// Of all views together. The last has room for any byte, so that a class needs no check of its bounds.
pub(super) const CLASSES: usize = ARRIVAL_CLASSES + NEIGHBOURHOOD_CLASSES + (u8::MAX as usize + 1);
/// The heat of a page or an extent halves in this many idle laps.
pub(super) const COOLING_LAPS: f32 = 1024.0;
pub(super) const EXTENT_GRADES: u8 = 21;

const RUN_GRADES: u8 = 4;
const HEAT_GRADES: u8 = 7;
const HEAT_PER_REUSE: f32 = 4.0;
/// A burst is the number of further uses in the lap of a page's last use.
const BURSTS: u8 = 4;
const REUSE_GRADES: u8 = 5;
const INTERVAL_GRADES: u8 = MAX_AGE.ilog2() as u8 + 1;
const _: () = assert!(BURSTS.checked_mul(1 + REUSE_GRADES * INTERVAL_GRADES).is_some());
const MAX_REUSES: u8 = 15;
const INTERVAL_UNITS_PER_LAP: u16 = 16;

#[inline]
pub(super) const fn band_of(age: u16) -> usize {
    // The exponent and the first digit after the point.
    (((age as u32 + 2) as f32).to_bits() - 2f32.to_bits()) as usize >> (f32::MANTISSA_DIGITS - 2)
}

pub(super) const fn first_age_in(band: usize) -> usize {
    ((2 + band % 2) << (band / 2)) - 2
}

/// A page's past. All zeros is a page that was never seen before.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
pub(super) struct History {
    /// The lap of its last use.
    pub(super) lap: u16,
    mean_interval: u16,
    reuses: u8,
    /// A count of reuses that fades.
    pub(super) heat: u8,
    reuse_class: u8,
    arrival_class: u8,
    neighbourhood_class: u8,
    padding: u8,
}

impl History {
    #[inline]
    pub(super) fn classes(self) -> [usize; VIEWS] {
        [
            ARRIVAL_CLASSES + NEIGHBOURHOOD_CLASSES + usize::from(self.reuse_class),
            self.arrival_class.into(),
            ARRIVAL_CLASSES + usize::from(self.neighbourhood_class),
        ]
    }

    /// Laps since its last use. `None` in the lap before the hand first reaches a new page.
    #[inline]
    pub(super) fn age(self, lap: u16) -> Option<u16> {
        let age = lap.wrapping_sub(self.lap).cast_signed();
        u16::try_from(age).ok().map(|age| age.min(MAX_AGE))
    }

    /// Notes `uses` uses, at least one, that came at `age`.
    #[inline]
    pub(super) fn record_uses(&mut self, age: u16, uses: u8) {
        if age == 0 {
            // These belong with the use that loaded the page, and say nothing of its interval.
            return self.classify((self.reuse_class % BURSTS).saturating_add(uses));
        }
        self.reuses = MAX_REUSES.min(self.reuses + 1);
        let mean = i32::from(self.mean_interval);
        let error = i32::from(age * INTERVAL_UNITS_PER_LAP) - mean;
        self.mean_interval = (mean + error / i32::from(self.reuses)) as u16;
        self.classify(uses - 1);
        let cooled = f32::from(self.heat) / (1.0 + f32::from(age) / COOLING_LAPS);
        self.heat = (cooled + (HEAT_PER_REUSE + 0.5)) as u8;
        self.classify_arrival(self.arrival_class % RUN_GRADES, false);
    }

    /// Notes a load, by a run of this grade.
    #[inline]
    pub(super) fn record_load(&mut self, run_grade: u8) {
        self.classify_arrival(run_grade, true);
    }

    /// Notes how hot its extent was at its last use.
    #[inline]
    pub(super) fn record_extent(&mut self, grade: u8) {
        let own_grade = ((u16::from(self.heat) + 1) / 3).max(1).ilog2() as u8;
        self.neighbourhood_class = own_grade + HEAT_GRADES * grade;
    }

    #[inline]
    fn classify_arrival(&mut self, run_grade: u8, is_unused: bool) {
        self.arrival_class =
            run_grade + RUN_GRADES * (u8::from(is_unused) + 2 * self.reuses.min(2));
    }

    /// Pages never reused differ only in their burst. The rest also differ in how often they were
    /// reused and at what mean interval.
    #[inline]
    fn classify(&mut self, burst: u8) {
        self.reuse_class = burst.min(BURSTS - 1);
        if self.reuses > 0 {
            // 1, 2, 3-4, 5-8, 9 and more.
            let reuse_grade = self.reuses.next_power_of_two().ilog2() as u8;
            let interval_grade = (self.mean_interval / INTERVAL_UNITS_PER_LAP).ilog2() as u8;
            self.reuse_class += BURSTS * (1 + reuse_grade * INTERVAL_GRADES + interval_grade);
        }
    }
}
