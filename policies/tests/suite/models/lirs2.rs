//! `lirs2`, as one list of the last two uses of each page. A use is dead while it lies before every
//! use of a hot page.
//!
//! Pins, hints and freed frames are as in the model of `lirs`, except that the hot frame which
//! stands in for pinned cold ones is the one that has been hot longest.

use std::collections::BTreeSet;

use super::{Frame, Hint, Model, Page, Slot, first_unpinned, remove};

#[derive(Clone, Copy)]
struct Use {
    page: Page,
    is_placeholder: bool,
    /// Whether the page is hot.
    is_hot: bool,
}

#[derive(Default)]
pub struct Lirs2 {
    /// The page in each frame.
    pages: Vec<Page>,
    hot: Vec<Frame>,
    cold: Vec<Frame>,
    uses: Vec<Use>,
    ever_loaded: BTreeSet<Page>,
    last_request: Option<Page>,
}

impl Lirs2 {
    pub fn new(size: usize) -> Self {
        Self { pages: vec![0; size], ..Self::default() }
    }

    fn places(&self, page: Page) -> Vec<usize> {
        Vec::from_iter((0..self.uses.len()).filter(|&place| self.uses[place].page == page))
    }

    /// Lists a use of `page`, in place of the earlier of its two.
    fn record(&mut self, page: Page, needs_two: bool, is_hot: bool) {
        match self.places(page)[..] {
            [] if needs_two => self.uses.push(Use { page, is_placeholder: true, is_hot }),
            [] => {}
            [only] => self.uses[only].is_hot = is_hot,
            [earlier, later, ..] => {
                self.uses[later].is_hot = is_hot;
                self.uses.remove(earlier);
            }
        }
        self.uses.push(Use { page, is_placeholder: false, is_hot });
    }

    /// The hot page with the oldest use, if the earlier use of `page` is real and newer than that.
    fn outdone_by(&self, page: Page) -> Option<Frame> {
        let bottom = self.uses.iter().position(|own| own.is_hot)?;
        let [earlier, _] = self.places(page)[..] else { return None };
        let weakest = self.hot.iter().find(|&&frame| self.pages[frame] == self.uses[bottom].page);
        weakest.copied().filter(|_| earlier > bottom && !self.uses[earlier].is_placeholder)
    }

    /// A hot page turns cold, and keeps only its later use.
    fn demote(&mut self, frame: Frame) {
        remove(&mut self.hot, frame);
        self.cold.push(frame);
        let places = self.places(self.pages[frame]);
        self.uses[places[1]].is_hot = false;
        self.uses.remove(places[0]);
    }

    fn use_cold_page(&mut self, frame: Frame, is_first_use: bool) {
        let (page, size) = (self.pages[frame], self.pages.len());
        let has_vacancy = self.hot.len() + 4.max(size / 100) < size;
        let outdone = self.outdone_by(page).filter(|_| !has_vacancy);
        let turns_hot = has_vacancy || outdone.is_some();
        if let Some(weakest) = outdone {
            self.demote(weakest);
        }
        remove(&mut self.cold, frame);
        if turns_hot {
            self.hot.push(frame)
        } else {
            self.cold.push(frame)
        }
        self.record(page, is_first_use || turns_hot, turns_hot);
        while self.uses.len() > 8 * size {
            self.uses.remove(self.uses.iter().position(|own| !own.is_hot).unwrap());
        }
    }
}

impl Model for Lirs2 {
    fn hit(&mut self, frame: Frame) {
        let page = self.pages[frame];
        if self.last_request.replace(page) == Some(page) {
            return;
        }
        if self.hot.contains(&frame) {
            self.record(page, true, true);
        } else {
            self.use_cold_page(frame, false);
        }
    }

    fn load(&mut self, frame: Frame, page: Page, hint: Hint) {
        self.pages[frame] = page;
        self.last_request = Some(page);
        let is_first_use = self.ever_loaded.insert(page);
        if hint == Hint::Vacuum {
            self.cold.insert(0, frame);
        } else {
            self.use_cold_page(frame, is_first_use);
        }
    }

    fn replace(&mut self, page: Page, hint: Hint, slots: &[Slot]) -> Option<Frame> {
        let victim = first_unpinned(&self.coldest()?, slots)?;
        if self.hot.contains(&victim) {
            self.demote(victim);
        }
        remove(&mut self.cold, victim);
        self.load(victim, page, hint);
        Some(victim)
    }

    fn free(&mut self, frame: Frame) {
        remove(&mut self.hot, frame);
        remove(&mut self.cold, frame);
        self.uses.retain(|own| own.page != self.pages[frame]);
    }

    fn coldest(&self) -> Option<Vec<Frame>> {
        Some([&self.cold[..], &self.hot[..]].concat())
    }
}
