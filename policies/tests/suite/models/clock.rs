//! The clock family: a count for each frame, and a hand that goes round the frames in order.

use super::{Frame, Hint, Model, Page, Slot, all_pinned};

pub struct Rules {
    on_load: u8,
    on_vacuum: u8,
    cap: u8,
    swept: fn(u8) -> u8,
    counts_releases: bool,
    sweeps_pinned: bool,
}

pub const POSTGRES: Rules = Rules {
    on_load: 1,
    on_vacuum: 1,
    cap: 5,
    swept: |count| count.saturating_sub(1),
    counts_releases: false,
    sweeps_pinned: false,
};
pub const CLASSIC: Rules =
    Rules { on_load: 0, on_vacuum: 0, counts_releases: true, sweeps_pinned: true, ..POSTGRES };
pub const OSIC: Rules = Rules { cap: 1, swept: |_| 0, ..POSTGRES };
pub const RECYCLE: Rules = Rules { swept: |_| 0, ..POSTGRES };
pub const JAM: Rules = Rules { on_vacuum: 0, cap: 3, swept: |count| count / 2, ..POSTGRES };

pub struct Clock {
    rules: Rules,
    counts: Vec<u8>,
    hand: Frame,
}

impl Clock {
    pub fn new(rules: Rules, size: usize) -> Self {
        Self { rules, counts: vec![0; size], hand: 0 }
    }

    fn count(&mut self, frame: Frame) {
        self.counts[frame] = self.rules.cap.min(self.counts[frame] + 1);
    }
}

impl Model for Clock {
    fn hit(&mut self, frame: Frame) {
        if !self.rules.counts_releases {
            self.count(frame);
        }
    }

    fn release(&mut self, frame: Frame) {
        if self.rules.counts_releases {
            self.count(frame);
        }
    }

    fn load(&mut self, frame: Frame, _page: Page, hint: Hint) {
        self.counts[frame] =
            if hint == Hint::Vacuum { self.rules.on_vacuum } else { self.rules.on_load };
    }

    fn replace(&mut self, page: Page, hint: Hint, slots: &[Slot]) -> Option<Frame> {
        while !all_pinned(slots) {
            let frame = self.hand;
            self.hand = (frame + 1) % slots.len();
            if !slots[frame].is_pinned && self.counts[frame] == 0 {
                self.load(frame, page, hint);
                return Some(frame);
            }
            if !slots[frame].is_pinned || self.rules.sweeps_pinned {
                self.counts[frame] = (self.rules.swept)(self.counts[frame]);
            }
        }
        // The hand gives up after whole laps, enough of them to wear down any count.
        if self.rules.sweeps_pinned {
            self.counts.fill(0);
        }
        None
    }

    fn free(&mut self, _frame: Frame) {}

    fn usage(&self, frame: Frame) -> Option<u8> {
        Some(self.counts[frame])
    }

    /// Free frames are listed too.
    fn coldest(&self) -> Option<Vec<Frame>> {
        let mut frames = Vec::from_iter(0..self.counts.len());
        frames.rotate_left(self.hand);
        frames.retain(|&frame| self.counts[frame] <= 1);
        frames.sort_by_key(|&frame| self.counts[frame]);
        Some(frames)
    }
}
