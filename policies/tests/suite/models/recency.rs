//! `lru`, `mru` and `2q`, which order frames by their releases. Until its first release, a frame
//! has the place that its load gave it.

use std::collections::BTreeMap;

use super::{Frame, Hint, Model, Page, Slot, first_unpinned, remove};

pub struct Recency {
    evicts_newest: bool,
    frames: Vec<Frame>,
}

impl Recency {
    pub fn lru() -> Self {
        Self { evicts_newest: false, frames: Vec::new() }
    }

    pub fn mru() -> Self {
        Self { evicts_newest: true, frames: Vec::new() }
    }
}

impl Model for Recency {
    fn release(&mut self, frame: Frame) {
        self.free(frame);
        self.frames.push(frame);
    }

    fn load(&mut self, frame: Frame, _page: Page, _hint: Hint) {
        self.frames.push(frame);
    }

    fn replace(&mut self, page: Page, hint: Hint, slots: &[Slot]) -> Option<Frame> {
        let victim = first_unpinned(&self.coldest()?, slots)?;
        self.free(victim);
        self.load(victim, page, hint);
        Some(victim)
    }

    fn free(&mut self, frame: Frame) {
        remove(&mut self.frames, frame);
    }

    fn coldest(&self) -> Option<Vec<Frame>> {
        let mut frames = self.frames.clone();
        if self.evicts_newest {
            frames.reverse();
        }
        Some(frames)
    }
}

pub struct TwoQueue {
    size: usize,
    a1: Vec<Frame>,
    am: Vec<Frame>,
    releases: BTreeMap<Frame, u32>,
}

impl TwoQueue {
    pub fn new(size: usize) -> Self {
        Self { size, a1: Vec::new(), am: Vec::new(), releases: BTreeMap::new() }
    }
}

impl Model for TwoQueue {
    fn release(&mut self, frame: Frame) {
        self.free(frame);
        let releases = self.releases.get_mut(&frame).unwrap();
        *releases += 1;
        if *releases == 1 { self.a1.push(frame) } else { self.am.push(frame) }
    }

    fn load(&mut self, frame: Frame, _page: Page, _hint: Hint) {
        self.a1.push(frame);
        self.releases.insert(frame, 0);
    }

    fn replace(&mut self, page: Page, hint: Hint, slots: &[Slot]) -> Option<Frame> {
        let victim = first_unpinned(&self.coldest()?, slots)?;
        self.free(victim);
        self.load(victim, page, hint);
        Some(victim)
    }

    fn free(&mut self, frame: Frame) {
        remove(&mut self.a1, frame);
        remove(&mut self.am, frame);
    }

    fn coldest(&self) -> Option<Vec<Frame>> {
        let (a1, am) = (&self.a1[..], &self.am[..]);
        Some(if a1.len() >= self.size / 2 || am.is_empty() { [a1, am] } else { [am, a1] }.concat())
    }
}
