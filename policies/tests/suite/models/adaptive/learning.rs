//! Hits and laps waited, by class of page and band of age, and the ranks that follow from them.

use std::collections::BTreeMap;

pub type Lap = i64;

pub const MAX_AGE: Lap = 4000;
pub const BANDS: usize = 22;
/// The first age in each band, and the end of the last.
const EDGES: [Lap; BANDS + 1] = [
    0, 1, 2, 4, 6, 10, 14, 22, 30, 46, 62, 94, 126, 190, 254, 382, 510, 766, 1022, 1534, 2046,
    3070, 4094,
];

pub fn band_of(age: Lap) -> usize {
    EDGES.partition_point(|&edge| edge <= age) - 1
}

#[derive(Clone, Copy, Default)]
pub struct History {
    pub last_use: Lap,
    /// Further uses in the lap of the last.
    burst: u8,
    reuses: i64,
    /// In sixteenths of a lap.
    mean_interval: i64,
    pub heat: u32,
    /// The run's grade, whether it is unused since that load, and its reuses up to two, as of the last change.
    arrival: (usize, bool, i64),
    neighbourhood: (usize, usize),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    Reuse(u8, usize, Option<u32>),
    Arrival((usize, bool, i64)),
    Neighbourhood((usize, usize)),
}

impl History {
    pub fn age(self, lap: Lap) -> Lap {
        (lap - self.last_use).clamp(0, MAX_AGE)
    }

    pub fn load(&mut self, run_grade: usize) {
        self.arrival = (run_grade, true, self.reuses.min(2));
    }

    pub fn set_extent(&mut self, grade: usize) {
        self.neighbourhood =
            ([5, 11, 23, 47, 95, 191].partition_point(|&least| least <= self.heat), grade);
    }

    fn classes(self) -> [Class; 3] {
        let grade = [1, 2, 3, 5, 9].partition_point(|&least| least <= self.reuses);
        let reuse = Class::Reuse(self.burst, grade, (self.mean_interval / 16).checked_ilog2());
        [reuse, Class::Arrival(self.arrival), Class::Neighbourhood(self.neighbourhood)]
    }
}

#[derive(Clone, Copy, Default)]
struct Tally {
    hits: f32,
    laps: f32,
}

impl Tally {
    fn fade(&mut self, kept: f32) {
        (self.hits, self.laps) = (self.hits * kept + 1e-9, self.laps * kept + 1e-9);
    }

    /// Hits a lap, with a prior that weighs as much as two hits.
    fn hazard(self, prior: f32, optimism: f32) -> f32 {
        (self.hits + 2.0 * optimism) / (self.laps + 2.0 / prior)
    }
}

fn first_guess(band: usize) -> f32 {
    0.1 / libm::cbrtf(EDGES[band] as f32 + 4.0)
}

/// The chance of a hit in a band, and the laps that a page spends in it.
fn outlook(band: usize, hazard: f32) -> (f32, f32) {
    let (width, chance) = ((EDGES[band + 1] - EDGES[band]) as f32, hazard.min(1.0));
    match band {
        0 => (chance, (1.0 - chance / 2.0) / 2.0),
        1 => (chance, 1.0 - chance / 2.0),
        _ => {
            let laps = width / (1.0 + hazard * width / 2.0);
            ((hazard * laps).min(1.0), laps)
        }
    }
}

/// The most hits a lap that a page in `band` yields over any horizon, in 32 steps to a doubling.
fn rank(hazards: &[f32], band: usize) -> u32 {
    let (mut hits, mut laps, mut survival, mut best) = (0.0, 0.0, 1.0, 0.0_f64);
    for (later, &hazard) in hazards.iter().enumerate().skip(band) {
        let (chance, held) = outlook(later, hazard);
        let share = if later == band && band >= 2 { 0.5 } else { 1.0 };
        hits += survival * share * f64::from(chance);
        laps += survival * share * f64::from(held);
        survival *= 1.0 - share * f64::from(chance);
        best = best.max(hits / laps);
    }
    let worth = best as f32;
    (worth.to_bits().saturating_sub(1e-8_f32.to_bits()) >> 18).clamp(1, 1022)
}

#[derive(Default)]
pub struct Learning {
    size: usize,
    tallies: BTreeMap<Class, [Tally; BANDS]>,
    /// As of each class's last refresh.
    hazards: BTreeMap<Class, Vec<f32>>,
    /// In the order in which they were met, which is that of a round of refreshes.
    classes: Vec<Class>,
    /// The tallies of the classes refreshed in this round.
    round: Vec<[Tally; BANDS]>,
    priors: Vec<f32>,
    kept: f32,
    pub misses: u64,
    eager_until: u64,
    haste: usize,
}

impl Learning {
    pub fn new(size: usize) -> Self {
        let priors = (0..BANDS).map(first_guess).collect();
        Self { size, priors, kept: 1.0, eager_until: 16384, haste: 16, ..Self::default() }
    }

    fn tallies(&mut self, class: Class) -> &mut [Tally; BANDS] {
        self.tallies.get_mut(&class).unwrap()
    }

    pub fn rank(&self, history: History, age: Lap) -> u32 {
        history.classes().iter().map(|class| rank(&self.hazards[class], band_of(age))).sum::<u32>()
            / 3
    }

    pub fn meet(&mut self, history: History) {
        for class in history.classes() {
            if !self.classes.contains(&class) {
                self.classes.push(class);
                self.tallies.insert(class, Default::default());
                self.estimate(class);
            }
        }
    }

    pub fn wait(&mut self, history: History, age: Lap, laps: f32) {
        for class in history.classes() {
            self.tallies(class)[band_of(age)].laps += laps;
        }
    }

    /// Counts a hit, and gives the page's history with `uses` more uses in `lap`.
    pub fn reuse(&mut self, mut history: History, lap: Lap, uses: u8) -> History {
        let age = history.age(lap);
        for class in history.classes() {
            self.tallies(class)[band_of(age)].hits += 1.0;
        }
        history.burst = 3.min(if age == 0 { history.burst + uses } else { uses - 1 });
        if age > 0 {
            history.reuses = 15.min(history.reuses + 1);
            history.mean_interval += (16 * age - history.mean_interval) / history.reuses;
            history.heat =
                255.min((history.heat as f32 / (1.0 + age as f32 / 1024.0) + 4.5) as u32);
            history.arrival = (history.arrival.0, false, history.reuses.min(2));
        }
        history
    }

    pub fn doubt(&mut self) {
        for class in self.classes.clone() {
            self.tallies(class).iter_mut().for_each(|tally| tally.fade(0.125));
            self.estimate(class);
        }
        (self.eager_until, self.haste) = (self.misses + 16384, 128);
    }

    pub fn is_eager(&self) -> bool {
        self.misses < self.eager_until
    }

    /// A refresh comes at every `period`th miss, or at each while it is eager.
    pub fn count_misses(&mut self, misses: u64, period: u64) {
        let is_due = self.is_eager() || (self.misses + misses) / period > self.misses / period;
        self.misses += misses;
        let Some(&class) = self.classes.get(self.round.len()).filter(|_| is_due) else { return };
        let kept = self.kept;
        for tally in self.tallies(class) {
            tally.fade(kept.min(128.0 / (tally.hits + 1e-9)));
        }
        self.estimate(class);
        self.round.push(self.tallies[&class]);
        if self.round.len() == self.classes.len() {
            self.end_round(if self.is_eager() { self.haste } else { period as usize });
        }
    }

    fn estimate(&mut self, class: Class) {
        let tallies = self.tallies[&class];
        let hazards = Vec::from_iter((0..BANDS).map(|band| {
            let mut tally = tallies[band];
            if (3..BANDS - 1).contains(&band) {
                for near in [tallies[band - 1], tallies[band + 1]] {
                    (tally.hits, tally.laps) =
                        (tally.hits + near.hits / 4.0, tally.laps + near.laps / 4.0);
                }
            }
            tally.hazard(self.priors[band], 1.2)
        }));
        self.hazards.insert(class, hazards);
    }

    fn end_round(&mut self, misses_each: usize) {
        let round = std::mem::take(&mut self.round);
        self.kept =
            1.0 / (1.0 + (misses_each * round.len()) as f32 / (128 * (self.size + 256)) as f32);
        for band in 0..BANDS {
            let hits = round.iter().map(|tallies| tallies[band].hits * (1.0 / 3.0)).sum();
            let laps = round.iter().map(|tallies| tallies[band].laps * (1.0 / 3.0)).sum();
            self.priors[band] = Tally { hits, laps }.hazard(first_guess(band), 1.0);
        }
    }
}
