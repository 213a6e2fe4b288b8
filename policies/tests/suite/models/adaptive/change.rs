//! The debt of misses that LRU would have avoided, which tells of a change of workload.

use std::collections::BTreeMap;

use super::learning::Lap;

#[derive(Default)]
pub struct Detector {
    size: usize,
    /// How many of the pages that LRU would hold were last used in each lap, from `horizon` on.
    lru: BTreeMap<Lap, usize>,
    horizon: Lap,
    debt: f64,
    peak_debt: f64,
    usual_debt: f64,
    new_debt: f64,
    new_since: Lap,
    last_change: Option<Lap>,
}

impl Detector {
    pub fn new(size: usize) -> Self {
        Self { size, usual_debt: size as f64 / 8.0, ..Self::default() }
    }

    pub fn is_stale(&self, last_use: Lap) -> bool {
        self.last_change.is_some_and(|change| last_use <= change - 2)
    }

    pub fn load(&mut self, lap: Lap) {
        *self.lru.entry(lap).or_default() += 1;
    }

    pub fn hit(&mut self, last_use: Lap, lap: Lap) {
        if last_use < self.horizon {
            self.repay(4.0);
        }
        self.forget(last_use);
        self.load(lap);
    }

    pub fn ghost_hit(&mut self, last_use: Lap, lap: Lap) {
        if last_use > self.horizon {
            if self.new_debt == 0.0 {
                self.new_since = lap - 1;
            }
            self.new_debt += f64::from(last_use >= self.new_since);
            self.debt += 1.0;
            self.peak_debt = self.peak_debt.max(self.debt);
        }
        self.forget(last_use);
    }

    /// Says whether the workload has changed.
    pub fn count_misses(&mut self, misses: u64, lap: Lap) -> bool {
        while self.horizon < lap {
            let newer: usize = self.lru.range(self.horizon + 1..).map(|(_, pages)| pages).sum();
            if newer < self.size && lap - self.horizon <= 250 {
                break;
            }
            self.lru.remove(&self.horizon);
            self.horizon += 1;
        }
        self.repay(0.02 * misses as f64);
        self.usual_debt *= 1.0 - misses as f64 / (8 * (self.size + 256)) as f64;
        self.usual_debt = self.usual_debt.max(0.02);
        let has_changed = self.new_debt > 32.0 + 2.0 * self.usual_debt;
        if has_changed {
            (self.debt, self.new_debt, self.peak_debt) = (0.0, 0.0, 0.0);
            self.last_change = Some(lap);
        }
        has_changed
    }

    fn forget(&mut self, last_use: Lap) {
        self.lru.entry(last_use).and_modify(|pages| *pages = pages.saturating_sub(1));
    }

    fn repay(&mut self, amount: f64) {
        self.new_debt = (self.new_debt - amount).max(0.0);
        self.debt = (self.debt - amount).max(0.0);
        if self.debt == 0.0 {
            (self.usual_debt, self.peak_debt) = (self.usual_debt.max(self.peak_debt), 0.0);
        }
    }
}
