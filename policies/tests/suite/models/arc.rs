//! `arc` and `car`, with the names of their papers: frames in T1 and T2, the pages evicted from
//! them in B1 and B2, and the target p for the length of T1.
//!
//! The papers have no pins, hints or freed frames. Here, a list that is all pinned leaves the
//! victim to the other. A vacuumed page loses its ghost, does not move p, and becomes the oldest of
//! T1. A freed frame leaves no ghost.

use std::collections::BTreeSet;

use super::{Frame, Hint, Model, Page, Slot, all_pinned, first_unpinned, remove};

#[derive(Clone, Copy, PartialEq)]
enum Ghost {
    InB1,
    InB2,
}

#[derive(Default)]
struct Lists {
    c: usize,
    p: f64,
    t1: Vec<Frame>,
    t2: Vec<Frame>,
    b1: Vec<Page>,
    b2: Vec<Page>,
}

impl Lists {
    /// Takes away the page's ghost, and moves p if that counts as a return.
    fn adapt(&mut self, page: Page, hint: Hint) -> Option<Ghost> {
        let (b1, b2) = (self.b1.len() as f64, self.b2.len() as f64);
        let (in_b1, in_b2) = (remove(&mut self.b1, page), remove(&mut self.b2, page));
        if hint == Hint::Vacuum {
            None
        } else if in_b1 {
            self.p = (self.p + (b2 / b1).max(1.0)).min(self.c as f64);
            Some(Ghost::InB1)
        } else if in_b2 {
            self.p = (self.p - (b1 / b2).max(1.0)).max(0.0);
            Some(Ghost::InB2)
        } else {
            None
        }
    }

    fn frames(&self, t1_first: bool) -> Vec<Frame> {
        let (t1, t2) = (&self.t1[..], &self.t2[..]);
        if t1_first { [t1, t2] } else { [t2, t1] }.concat()
    }

    fn evict(&mut self, frame: Frame, page: Page) {
        if self.t1.contains(&frame) {
            self.b1.push(page)
        } else {
            self.b2.push(page)
        }
        self.unlist(frame);
    }

    fn insert(&mut self, frame: Frame, ghost: Option<Ghost>, hint: Hint) {
        match (ghost, hint) {
            (Some(_), _) => self.t2.push(frame),
            (None, Hint::Vacuum) => self.t1.insert(0, frame),
            (None, _) => self.t1.push(frame),
        }
        // The papers' bounds on the directory.
        if self.t1.len() + self.b1.len() > self.c {
            self.b1.remove(0);
        }
        if self.t1.len() + self.b1.len() + self.t2.len() + self.b2.len() > 2 * self.c {
            self.b2.remove(0);
        }
    }

    fn move_to_t2(&mut self, frame: Frame) {
        self.unlist(frame);
        self.t2.push(frame);
    }

    fn unlist(&mut self, frame: Frame) {
        remove(&mut self.t1, frame);
        remove(&mut self.t2, frame);
    }
}

pub struct Arc(Lists);

impl Arc {
    pub fn new(c: usize) -> Self {
        Self(Lists { c, ..Lists::default() })
    }

    fn candidates(&self, ghost: Option<Ghost>) -> Vec<Frame> {
        let (t1, p) = (self.0.t1.len() as f64, self.0.p);
        self.0.frames(t1 > p || (ghost == Some(Ghost::InB2) && t1 == p))
    }
}

impl Model for Arc {
    fn hit(&mut self, frame: Frame) {
        self.0.move_to_t2(frame);
    }

    fn load(&mut self, frame: Frame, page: Page, hint: Hint) {
        let ghost = self.0.adapt(page, hint);
        self.0.insert(frame, ghost, hint);
    }

    /// It adapts first, so a miss that finds every frame pinned still spends its ghost.
    fn replace(&mut self, page: Page, hint: Hint, slots: &[Slot]) -> Option<Frame> {
        let ghost = self.0.adapt(page, hint);
        let victim = first_unpinned(&self.candidates(ghost), slots)?;
        self.0.evict(victim, slots[victim].page);
        self.0.insert(victim, ghost, hint);
        Some(victim)
    }

    fn free(&mut self, frame: Frame) {
        self.0.unlist(frame);
    }

    fn coldest(&self) -> Option<Vec<Frame>> {
        Some(self.candidates(None))
    }
}

pub struct Car {
    lists: Lists,
    referenced: BTreeSet<Frame>,
}

impl Car {
    pub fn new(c: usize) -> Self {
        Self { lists: Lists { c, ..Lists::default() }, referenced: BTreeSet::new() }
    }

    fn is_t1_due(&self) -> bool {
        self.lists.t1.len() as f64 >= self.lists.p.max(1.0)
    }
}

impl Model for Car {
    fn hit(&mut self, frame: Frame) {
        self.referenced.insert(frame);
    }

    fn load(&mut self, frame: Frame, page: Page, hint: Hint) {
        let ghost = self.lists.adapt(page, hint);
        self.lists.insert(frame, ghost, hint);
        self.referenced.remove(&frame);
    }

    fn replace(&mut self, page: Page, hint: Hint, slots: &[Slot]) -> Option<Frame> {
        while !all_pinned(slots) {
            let frame = first_unpinned(&self.lists.frames(self.is_t1_due()), slots)?;
            // A frame that stands in for a pinned list gets no second chance.
            let stands_in = self.lists.t1.contains(&frame) != self.is_t1_due();
            if stands_in || !self.referenced.remove(&frame) {
                self.lists.evict(frame, slots[frame].page);
                self.load(frame, page, hint);
                return Some(frame);
            }
            self.lists.move_to_t2(frame);
        }
        None
    }

    fn free(&mut self, frame: Frame) {
        self.lists.unlist(frame);
    }

    fn usage(&self, frame: Frame) -> Option<u8> {
        Some(self.referenced.contains(&frame).into())
    }

    fn coldest(&self) -> Option<Vec<Frame>> {
        let mut frames = self.lists.frames(self.is_t1_due());
        frames.retain(|frame| !self.referenced.contains(frame));
        Some(frames)
    }
}
