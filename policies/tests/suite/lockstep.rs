//! A policy and its model, side by side. Each step asserts that they agree.

use pagepool_policies::{Builtin, Hint};

use crate::models::{Frame, Model, Page, Slot, model_of};
use crate::pool::Pool;

pub struct Lockstep {
    pool: Pool,
    model: Box<dyn Model>,
    /// The next to be used is last.
    free: Vec<Frame>,
    /// Where a disagreement is said to be.
    pub label: String,
}

impl Lockstep {
    pub fn new(policy: Builtin, size: usize) -> Self {
        Self {
            pool: Pool::new(policy, size as u32),
            model: model_of(policy.name(), size).expect("every policy needs a model"),
            free: (0..size).rev().collect(),
            label: String::new(),
        }
    }

    pub fn find(&self, page: Page) -> Option<Frame> {
        self.pool.find(page).map(|frame| frame as Frame)
    }

    /// `None` unless the pool is full.
    fn slots(&self) -> Option<Vec<Slot>> {
        let frames = self.pool.frames.0.iter();
        frames.map(|frame| Some(Slot { page: frame.page?, is_pinned: frame.pins > 0 })).collect()
    }

    /// Gives the page's frame, unless there is no victim.
    pub fn pin(&mut self, page: Page, hint: Hint) -> Option<Frame> {
        let expected = if let Some(frame) = self.find(page) {
            self.model.hit(frame);
            Some(frame)
        } else if let Some(frame) = self.free.pop() {
            self.model.load(frame, page, hint);
            Some(frame)
        } else {
            self.model.replace(page, hint, &self.slots().unwrap())
        };
        let frame = self.pool.pin_with(page, hint).map(|frame| frame as Frame);
        assert_eq!(frame, expected, "the frame for page {page}, {}", self.label);
        expected
    }

    pub fn unpin(&mut self, frame: Frame) {
        self.pool.unpin(frame as u32);
        self.model.release(frame);
    }

    /// Frees the frame if it holds a page and is not pinned.
    pub fn free(&mut self, frame: Frame) {
        if self.pool.frames.0[frame].pins == 0 && !self.free.contains(&frame) {
            self.pool.free(frame as u32);
            self.model.free(frame);
            self.free.push(frame);
        }
    }

    /// If `page` needs a victim, has one picked and gives it back.
    pub fn reject_victim(&mut self, page: Page) {
        let Some(slots) = self.slots().filter(|_| self.find(page).is_none()) else { return };
        let expected = self.model.replace(page, Hint::Normal, &slots);
        let victim = self.pool.replace_and_reject(page).map(|frame| frame as Frame);
        assert_eq!(victim, expected, "the rejected victim for page {page}, {}", self.label);
        if let Some(frame) = victim {
            self.model.reject(frame, slots[frame].page);
        }
    }

    /// Compares what else a policy shows: its counts and its coldest frames.
    pub fn compare_state(&mut self) {
        for (frame, state) in self.pool.frames.0.iter().enumerate() {
            if let Some(usage) = state.page.and_then(|_| self.model.usage(frame)) {
                assert_eq!(state.usage, usage, "the usage of frame {frame}, {}", self.label);
            }
        }
        if let Some(coldest) = self.model.coldest() {
            assert_eq!(self.pool.coldest(), coldest, "the coldest frames, {}", self.label);
        }
    }
}
