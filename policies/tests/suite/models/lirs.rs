//! `lirs`, with the paper's stack where the policy has stamps.
//!
//! The paper has no pins, hints or freed frames. Here, if every cold frame is pinned the oldest hot
//! one goes, and the next cold page to be used fills such a vacancy. A vacuumed page goes to the
//! head of the cold queue, and its load is not a use. A freed page is forgotten.

use super::{Frame, Hint, Model, Page, Slot, first_unpinned, remove};

#[derive(Default)]
pub struct Lirs {
    /// The page in each frame.
    pages: Vec<Page>,
    hot: Vec<Frame>,
    cold: Vec<Frame>,
    /// Every page that is remembered, in order of last use.
    stack: Vec<Page>,
    evicted: Vec<Page>,
    last_request: Option<Page>,
}

impl Lirs {
    pub fn new(size: usize) -> Self {
        Self { pages: vec![0; size], ..Self::default() }
    }

    fn height(&self, frame: Frame) -> Option<usize> {
        self.stack.iter().position(|&page| page == self.pages[frame])
    }

    fn use_page(&mut self, frame: Frame) {
        let size = self.pages.len();
        self.unlist(frame);
        if self.hot.len() + 2.max(size / 100) < size {
            // It was hot, or there is a vacancy.
            self.hot.push(frame);
        } else if self.hot.first().is_some_and(|&oldest| self.height(frame) > self.height(oldest)) {
            self.cold.push(self.hot.remove(0));
            self.hot.push(frame);
        } else {
            self.cold.push(frame);
        }
        remove(&mut self.stack, self.pages[frame]);
        self.stack.push(self.pages[frame]);
    }

    fn unlist(&mut self, frame: Frame) {
        remove(&mut self.hot, frame);
        remove(&mut self.cold, frame);
    }
}

impl Model for Lirs {
    fn hit(&mut self, frame: Frame) {
        if self.last_request.replace(self.pages[frame]) != Some(self.pages[frame]) {
            self.use_page(frame);
        }
    }

    fn load(&mut self, frame: Frame, page: Page, hint: Hint) {
        self.pages[frame] = page;
        self.last_request = Some(page);
        remove(&mut self.evicted, page);
        if self.evicted.len() > 8 * self.pages.len() {
            remove(&mut self.stack, self.evicted.remove(0));
        }
        if hint == Hint::Vacuum { self.cold.insert(0, frame) } else { self.use_page(frame) }
    }

    fn replace(&mut self, page: Page, hint: Hint, slots: &[Slot]) -> Option<Frame> {
        let victim = first_unpinned(&self.coldest()?, slots)?;
        self.unlist(victim);
        self.evicted.push(self.pages[victim]);
        self.load(victim, page, hint);
        Some(victim)
    }

    fn free(&mut self, frame: Frame) {
        self.unlist(frame);
        remove(&mut self.stack, self.pages[frame]);
    }

    fn coldest(&self) -> Option<Vec<Frame>> {
        Some([&self.cold[..], &self.hot[..]].concat())
    }
}
