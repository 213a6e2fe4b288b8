//! `keep`: there is never a victim.

use super::{Frame, Hint, Model, Page, Slot};

pub struct Keep;

impl Model for Keep {
    fn load(&mut self, _frame: Frame, _page: Page, _hint: Hint) {}

    fn replace(&mut self, _page: Page, _hint: Hint, _slots: &[Slot]) -> Option<Frame> {
        None
    }

    fn free(&mut self, _frame: Frame) {}

    fn coldest(&self) -> Option<Vec<Frame>> {
        Some(Vec::new())
    }
}
