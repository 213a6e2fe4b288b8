//! Learns the *hazard* of each class of page in each band of age: its hits for each lap waited.

use core::array;

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

use super::history::{BANDS, CLASSES, History, VIEWS, band_of, first_age_in};
use super::pace::Pace;
use super::ranking::Rank;
use super::worth;

/// Evidence fades over this many misses for each frame.
const MEMORY: f32 = 128.0;
/// Frames added in that reckoning, so that tiny pools still gather enough evidence.
pub(super) const EXTRA_FRAMES: f32 = 256.0;
/// A cell remembers at most this many hits, so busy cells adapt fast.
const MAX_HITS: f32 = 128.0;
/// The weight of a prior, in hits.
const PRIOR_HITS: f32 = 2.0;
/// A class is presumed this many times as good as the pool, so that it gets its chance.
const OPTIMISM: f32 = 1.2;
/// The share of the evidence for the next and the previous band that a cell adds to its own.
const BORROWED: f32 = 0.25;
/// Younger bands are too unlike each other for that.
const FIRST_BORROWING_BAND: usize = 3;
/// For this many misses from the start, and from a change of workload, it is eager.
const EAGER_MISSES: u32 = 16384;
/// Meanwhile it forgets this many times as fast. A workload that has just changed may well go on changing.
const HASTE_AT_START: u16 = 16;
const HASTE_AT_CHANGE: u16 = 128;
/// The share of its evidence that outlives a change of workload.
const KEPT_AT_CHANGE: f32 = 0.125;
/// Keeps idle cells from fading into denormal numbers, which are slow.
const TRACE: f32 = 1e-9;

/// The hazard presumed with no evidence at all.
fn prior(band: usize) -> f32 {
    0.1 / libm::cbrtf(first_age_in(band) as f32 + 4.0)
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
struct Evidence {
    hits: f32,
    laps: f32,
}

impl Evidence {
    #[inline]
    fn faded(self, kept: f32) -> Self {
        Self { hits: self.hits * kept + TRACE, laps: self.laps * kept + TRACE }
    }

    #[inline]
    fn with(self, share: f32, other: Self) -> Self {
        Self { hits: self.hits + share * other.hits, laps: self.laps + share * other.laps }
    }

    #[inline]
    fn hazard(self, prior: f32, optimism: f32) -> f32 {
        (self.hits + PRIOR_HITS * optimism) / (self.laps + PRIOR_HITS / prior)
    }
}

#[derive(FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
pub(super) struct Model {
    cells: [[Evidence; BANDS]; CLASSES],
    /// The hazards of all classes together, which are the prior of each.
    pooled: [f32; BANDS],
    /// The sum of the classes refreshed so far in this round.
    next_pooled: [Evidence; BANDS],
    /// The share of its evidence that a class keeps at a refresh.
    fade: f32,
    eager_misses: u32,
    /// All zeros for a class that has not been met.
    ranks: [[Rank; BANDS]; CLASSES],
    /// The classes met so far, which are refreshed in turn.
    met: [u16; CLASSES],
    met_count: u16,
    turn: u16,
    haste: u16,
}

impl Model {
    pub(super) fn init(&mut self) {
        self.pooled = array::from_fn(prior);
        self.fade = 1.0;
        (self.eager_misses, self.haste) = (EAGER_MISSES, HASTE_AT_START);
    }

    /// The mean of the three views' verdicts.
    #[inline]
    pub(super) fn rank(&self, history: History, age: u16) -> Rank {
        let ([one, two, three], band) = (history.classes(), band_of(age));
        (self.ranks[one][band] + self.ranks[two][band] + self.ranks[three][band]) / VIEWS as Rank
    }

    /// Notes that a page like this was watched for `laps` at `age`.
    #[inline]
    pub(super) fn record_wait(&mut self, history: History, age: u16, laps: f32) {
        for class in history.classes() {
            self.cells[class][band_of(age)].laps += laps;
        }
    }

    /// Notes that the page was used at `age`, and moves it to its new classes, which are yet to be met.
    #[inline]
    pub(super) fn record_uses(&mut self, history: &mut History, age: u16, uses: u8) {
        history.classes().into_iter().for_each(|class| self.cells[class][band_of(age)].hits += 1.0);
        history.record_uses(age, uses);
    }

    /// Makes sure that the page's classes have ranks.
    #[inline]
    pub(super) fn meet(&mut self, history: History) {
        for class in history.classes() {
            if self.ranks[class][0] == 0 {
                self.met[usize::from(self.met_count)] = class as u16;
                self.met_count += 1;
                self.rank_class(class);
            }
        }
    }

    /// Whether it is new, or has just been doubted, so that its ranks change fast.
    #[inline]
    pub(super) fn is_eager(&self) -> bool {
        self.eager_misses > 0
    }

    /// Weakens all that was learnt, so that new evidence soon outweighs it.
    pub(super) fn doubt(&mut self) {
        for turn in 0..usize::from(self.met_count) {
            let class = usize::from(self.met[turn]);
            self.cells[class] = self.cells[class].map(|cell| cell.faded(KEPT_AT_CHANGE));
            self.rank_class(class);
        }
        (self.eager_misses, self.haste) = (EAGER_MISSES, HASTE_AT_CHANGE);
    }

    /// Does the share of upkeep that falls to the misses that end with number `last`.
    pub(super) fn keep_up(&mut self, last: u64, pace: Pace, frames: usize) {
        self.eager_misses = self.eager_misses.saturating_sub(1);
        if !pace.refreshes_by(last) || self.met_count == 0 {
            return;
        }
        self.refresh(self.met[usize::from(self.turn)].into());
        self.turn += 1;
        if self.turn == self.met_count {
            self.end_round(pace, frames);
        }
    }

    fn refresh(&mut self, class: usize) {
        for (cell, sum) in self.cells[class].iter_mut().zip(&mut self.next_pooled) {
            *cell = cell.faded(self.fade.min(MAX_HITS / (cell.hits + TRACE)));
            // Each page is counted once in every view.
            *sum = sum.with(1.0 / VIEWS as f32, *cell);
        }
        self.rank_class(class);
    }

    fn rank_class(&mut self, class: usize) {
        let cells = &self.cells[class];
        let evidence = |band: usize| match cells.get(band + 1) {
            Some(&next) if band >= FIRST_BORROWING_BAND => {
                cells[band].with(BORROWED, cells[band - 1]).with(BORROWED, next)
            }
            _ => cells[band],
        };
        let hazard = |band: usize| evidence(band).hazard(self.pooled[band], OPTIMISM);
        self.ranks[class] = worth::ranks(array::from_fn(hazard));
    }

    fn end_round(&mut self, pace: Pace, frames: usize) {
        let each = if self.is_eager() { self.haste.into() } else { pace.misses_per_refresh() };
        let misses = f32::from(self.met_count) * each as f32;
        self.fade = 1.0 / (1.0 + misses / (MEMORY * (frames as f32 + EXTRA_FRAMES)));
        self.pooled = array::from_fn(|band| self.next_pooled[band].hazard(prior(band), 1.0));
        self.next_pooled = Default::default();
        self.turn = 0;
    }
}
