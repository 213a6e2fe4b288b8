//! `s3fifo`: a small queue, a main queue, and the ghosts of the small one.

use super::{Frame, Hint, Model, Page, Slot, all_pinned, first_unpinned, remove};

#[derive(Default)]
pub struct S3Fifo {
    small: Vec<Frame>,
    main: Vec<Frame>,
    ghosts: Vec<Page>,
    counts: Vec<u8>,
    has_evicted: bool,
}

impl S3Fifo {
    pub fn new(size: usize) -> Self {
        Self { counts: vec![0; size], ..Self::default() }
    }

    fn small_share(&self) -> usize {
        2.max(self.counts.len() / 10)
    }

    fn is_main_due(&self) -> bool {
        let main_share = self.counts.len().saturating_sub(self.small_share());
        self.main.len() > main_share || self.small.is_empty()
    }

    fn victim_in_small(&mut self, slots: &[Slot]) -> Option<Frame> {
        loop {
            let frame = first_unpinned(&self.small, slots)?;
            if self.counts[frame] < 2 {
                return Some(frame);
            }
            self.move_to_main(frame, 0);
        }
    }

    fn victim_in_main(&mut self, slots: &[Slot]) -> Option<Frame> {
        loop {
            let frame = first_unpinned(&self.main, slots)?;
            if self.counts[frame] == 0 {
                return Some(frame);
            }
            self.move_to_main(frame, self.counts[frame] - 1);
        }
    }

    fn move_to_main(&mut self, frame: Frame, count: u8) {
        self.free(frame);
        self.main.push(frame);
        self.counts[frame] = count;
    }
}

impl Model for S3Fifo {
    fn hit(&mut self, frame: Frame) {
        self.counts[frame] = 3.min(self.counts[frame] + 1);
    }

    fn load(&mut self, frame: Frame, page: Page, _hint: Hint) {
        let spills = !self.has_evicted && self.small.len() >= self.small_share();
        if remove(&mut self.ghosts, page) || spills {
            self.main.push(frame);
        } else {
            self.small.push(frame);
        }
        self.counts[frame] = 0;
    }

    fn replace(&mut self, page: Page, hint: Hint, slots: &[Slot]) -> Option<Frame> {
        if all_pinned(slots) {
            return None;
        }
        let victim = if self.is_main_due() {
            // A frame that stands in for a pinned main queue goes whatever its count.
            self.victim_in_main(slots).or(first_unpinned(&self.small, slots))
        } else {
            self.victim_in_small(slots).or_else(|| self.victim_in_main(slots))
        }?;
        if self.small.contains(&victim) {
            self.ghosts.push(slots[victim].page);
        }
        self.has_evicted = true;
        self.free(victim);
        self.load(victim, page, hint);
        // Even a pool of one frame keeps a ghost.
        if self.ghosts.len() > 1.max(slots.len() * 9 / 10) {
            self.ghosts.remove(0);
        }
        Some(victim)
    }

    fn free(&mut self, frame: Frame) {
        remove(&mut self.small, frame);
        remove(&mut self.main, frame);
    }

    fn usage(&self, frame: Frame) -> Option<u8> {
        Some(self.counts[frame])
    }

    fn coldest(&self) -> Option<Vec<Frame>> {
        let (mut small, mut main) = (self.small.clone(), self.main.clone());
        small.retain(|&frame| self.counts[frame] < 2);
        main.retain(|&frame| self.counts[frame] == 0);
        Some(if self.is_main_due() { [main, small] } else { [small, main] }.concat())
    }
}
