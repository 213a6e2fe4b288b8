//! `adaptive`, which has no definition but its source. So this model repeats its constants, its
//! estimates in the same order of rounding, and the hash of its ghosts, and cannot show that those
//! are well chosen. What it does another way is all that the policy does for speed or room: laps
//! never wrap, classes are not packed, the lowest rank is found by a search, and a worth by trying
//! every horizon.

mod change;
mod ghosts;
mod learning;
mod neighbours;

use self::change::Detector;
use self::ghosts::Ghosts;
use self::learning::{BANDS, History, Lap, Learning, band_of};
use self::neighbours::Neighbours;
use super::{Frame, Hint, Model, Page, Slot, remove};

const GROUP: usize = 16;

#[derive(Clone, Copy)]
enum Tenant {
    Free,
    Passing,
    Tracked(History),
}

pub struct Adaptive {
    tenants: Vec<Tenant>,
    uses: Vec<u8>,
    ranks: Vec<Option<u32>>,
    /// The lap from which each frame is visited even if it is idle.
    due: Vec<Lap>,
    /// The last lap whose wait has been counted.
    counted: Vec<Lap>,
    /// The groups, in the order in which their lowest rank last changed. The last wins a tie.
    groups: Vec<usize>,
    sweeps: usize,
    misses: u64,
    learning: Learning,
    detector: Detector,
    ghosts: Ghosts,
    neighbours: Neighbours,
    pages: Vec<Page>,
}

impl Adaptive {
    pub fn new(size: usize) -> Self {
        Self {
            tenants: vec![Tenant::Free; size],
            uses: vec![0; size],
            ranks: vec![None; size],
            due: vec![0; size],
            counted: vec![0; size],
            groups: (0..size.div_ceil(GROUP)).collect(),
            sweeps: 0,
            misses: 0,
            learning: Learning::new(size),
            detector: Detector::new(size),
            ghosts: Ghosts::new(size),
            neighbours: Neighbours::new(size),
            pages: vec![0; size],
        }
    }

    fn lap(&self) -> Lap {
        (self.sweeps / self.groups.len()) as Lap
    }

    fn hand(&self) -> usize {
        self.sweeps % self.groups.len()
    }

    fn frames_of(&self, group: usize) -> std::ops::Range<Frame> {
        group * GROUP..self.tenants.len().min((group + 1) * GROUP)
    }

    fn lowest_in(&self, group: usize) -> Option<(u32, Frame)> {
        self.frames_of(group).filter_map(|frame| Some((self.ranks[frame]?, frame))).min()
    }

    fn lowest(&self) -> Option<(u32, Frame)> {
        self.groups.iter().rev().filter_map(|&group| self.lowest_in(group)).min_by_key(|own| own.0)
    }

    /// Ranks frames of one group, from `first` on.
    fn set_ranks(&mut self, first: Frame, ranks: &[Option<u32>]) {
        let group = first / GROUP;
        let before = self.lowest_in(group).map(|own| own.0);
        self.ranks[first..][..ranks.len()].copy_from_slice(ranks);
        if self.lowest_in(group).map(|own| own.0) != before {
            remove(&mut self.groups, group);
            self.groups.push(group);
        }
    }

    fn count_miss(&mut self) {
        if self.misses == self.learning.misses {
            self.learn();
        }
        self.misses += 1;
    }

    /// For a row of misses, which begins with this one.
    fn learn(&mut self) {
        let fits = |row: &u64| !self.learning.is_eager() && self.groups.len() as u64 >= 32 * row;
        let row = [16, 8, 4, 2].into_iter().find(fits).unwrap_or(1);
        (0..row).for_each(|_| self.sweep());
        (0..row.div_ceil(4)).for_each(|_| self.sweep_ghosts(row.min(4)));
        self.learning.count_misses(row, 8.max(2 * row));
        if self.detector.count_misses(row, self.lap()) {
            self.learning.doubt();
            self.due.fill(0);
        }
    }

    fn sweep(&mut self) {
        let frames = self.frames_of(self.hand());
        let ranks = Vec::from_iter(frames.clone().map(|frame| self.visit(frame)));
        self.set_ranks(frames.start, &ranks);
        self.sweeps += 1;
    }

    fn sweep_ghosts(&mut self, misses_per_set: u64) {
        let misses = self.ghosts.sets() as f32 * misses_per_set as f32;
        let (lap, laps) = (self.lap(), misses / self.groups.len() as f32);
        for history in self.ghosts.sweep(lap).into_iter().filter(|own| own.last_use <= lap) {
            self.learning.wait(history, history.age(lap), laps);
        }
    }

    fn visit(&mut self, frame: Frame) -> Option<u32> {
        let (lap, uses) = (self.lap(), self.uses[frame]);
        if uses == 0 && lap < self.due[frame] {
            return self.ranks[frame];
        }
        let mut history = match self.tenants[frame] {
            Tenant::Free => return None,
            Tenant::Passing if uses == 0 => return Some(0),
            Tenant::Passing => self.recall(frame, 0),
            Tenant::Tracked(history) => history,
        };
        self.learning.wait(history, history.age(lap), (lap - self.counted[frame]) as f32);
        self.counted[frame] = lap;
        if uses > 0 {
            self.uses[frame] = 0;
            self.detector.hit(history.last_use, lap);
            history = self.learning.reuse(history, lap, uses);
            if history.age(lap) > 0 {
                history.set_extent(self.neighbours.touch(self.pages[frame], self.misses));
            }
            self.learning.meet(history);
            history.last_use = lap;
        }
        let age = history.age(lap);
        history.last_use = lap - age;
        let is_in_band = |laps: &Lap| band_of(age + laps) == band_of(age + 1);
        let laps = if self.learning.is_eager() { 1 } else { (1..=16).rfind(is_in_band).unwrap() };
        self.due[frame] = lap + laps;
        self.tenants[frame] = Tenant::Tracked(history);
        Some(if self.detector.is_stale(lap - age) {
            (BANDS - band_of(age + 1)) as u32
        } else {
            self.learning.rank(history, age + 1)
        })
    }

    /// Tracks a page that is wanted now, with what its ghost knows.
    fn recall(&mut self, frame: Frame, run_grade: usize) -> History {
        let (lap, ghost) = (self.lap(), self.ghosts.take(self.pages[frame]));
        let mut history = ghost.map_or(History::default(), |history| {
            self.detector.ghost_hit(history.last_use, lap);
            self.learning.reuse(history, lap, 1)
        });
        history.load(run_grade);
        history.set_extent(self.neighbours.touch(self.pages[frame], self.misses));
        self.track(frame, history)
    }

    /// The page's last use is dated to the lap in which the hand next reaches it.
    fn track(&mut self, frame: Frame, mut history: History) -> History {
        history.last_use = self.lap() + Lap::from(frame / GROUP < self.hand());
        self.learning.meet(history);
        self.detector.load(history.last_use);
        (self.due[frame], self.counted[frame]) = (0, history.last_use - 1);
        self.tenants[frame] = Tenant::Tracked(history);
        history
    }

    fn admit(&mut self, frame: Frame, page: Page, hint: Hint) {
        (self.uses[frame], self.pages[frame]) = (0, page);
        let rank = if hint == Hint::Vacuum || hint == Hint::BulkRead {
            self.tenants[frame] = Tenant::Passing;
            0
        } else {
            let run_grade = self.neighbours.miss(page, self.misses);
            let history = self.recall(frame, run_grade);
            1.max(self.learning.rank(history, 0).saturating_sub(if run_grade > 0 {
                72
            } else {
                40
            }))
        };
        self.set_ranks(frame, &[Some(rank)]);
    }

    /// Frames that are passed over lose their ranks. The first eight that are only pinned get
    /// theirs back if a victim is found.
    fn search(&mut self, slots: &[Slot]) -> Option<Frame> {
        let mut pinned = Vec::new();
        loop {
            let (rank, frame) = self.lowest()?;
            match (self.uses[frame], slots[frame].is_pinned) {
                (0, false) => {
                    for &(frame, rank) in pinned.iter().take(8).rev() {
                        self.set_ranks(frame, &[Some(rank)]);
                    }
                    return Some(frame);
                }
                (0, true) => pinned.push((frame, rank)),
                _ => {}
            }
            self.set_ranks(frame, &[None]);
            self.due[frame] = 0;
        }
    }
}

impl Model for Adaptive {
    fn hit(&mut self, frame: Frame) {
        self.uses[frame] = 4.min(self.uses[frame] + 1);
    }

    fn load(&mut self, frame: Frame, page: Page, hint: Hint) {
        self.count_miss();
        self.admit(frame, page, hint);
    }

    fn replace(&mut self, page: Page, hint: Hint, slots: &[Slot]) -> Option<Frame> {
        self.count_miss();
        let mut victim = self.search(slots);
        for _ in 0..self.groups.len() {
            if victim.is_none() {
                self.sweep();
                victim = self.search(slots);
            }
        }
        let victim = victim?;
        let evicted = self.tenants[victim];
        self.admit(victim, page, hint);
        if let Tenant::Tracked(history) = evicted {
            self.ghosts.insert(slots[victim].page, history, self.lap(), self.misses);
        }
        Some(victim)
    }

    fn free(&mut self, frame: Frame) {
        self.tenants[frame] = Tenant::Free;
        self.set_ranks(frame, &[None]);
    }

    fn reject(&mut self, frame: Frame, page: Page) {
        self.pages[frame] = page;
        let history = self.ghosts.take(page).unwrap_or_default();
        self.track(frame, history);
        self.set_ranks(frame, &[None]);
    }

    fn usage(&self, frame: Frame) -> Option<u8> {
        Some(self.uses[frame])
    }

    /// The policy promises only a rough order.
    fn coldest(&self) -> Option<Vec<Frame>> {
        None
    }
}
