//! How to open one thing, such as a relation, at any desk.

use super::desk::Visit;
use super::lender::Lender;
use super::sync::unique_number;
use crate::error::{Error, Result};
use crate::session::Session;
use std::rc::Rc;

type Open<T> = dyn Fn(&Rc<Session>) -> Result<T> + Send + Sync;

/// Opens a `T` at each desk where it is needed, and closes them all when it is dropped.
pub struct Recipe<T> {
    lender: Lender,
    number: u64,
    open: Box<Open<T>>,
}

impl<T: 'static> Recipe<T> {
    /// Opens nothing yet.
    pub fn new(
        lender: &Lender,
        open: impl Fn(&Rc<Session>) -> Result<T> + Send + Sync + 'static,
    ) -> Self {
        Self { lender: lender.clone(), number: unique_number(), open: Box::new(open) }
    }

    /// The lender that it is for.
    #[inline]
    pub fn lender(&self) -> &Lender {
        &self.lender
    }

    /// What it has opened at this desk, if anything.
    #[inline(always)]
    pub fn find(&self, visit: &Visit) -> Option<Rc<T>> {
        visit.opened().borrow().get(&self.number)?.clone().downcast().ok()
    }

    /// What it has opened at this desk, or opens now.
    #[inline]
    pub fn follow(&self, visit: &Visit) -> Result<Rc<T>> {
        self.find(visit).map_or_else(|| self.open_afresh(visit), Ok)
    }

    /// Opens it at this desk, in place of what was opened before.
    pub fn open_afresh(&self, visit: &Visit) -> Result<Rc<T>> {
        let opened = Rc::new(match (self.open)(&visit.session()) {
            // Any recipe can open its relation again, so idle ones make room.
            Err(Error::LimitReached { setting: "max_relations", .. }) => {
                self.lender.close_opened(None);
                drop(visit.opened().take());
                (self.open)(&visit.session())?
            }
            opened => opened?,
        });
        let _closed_outside_the_borrow =
            visit.opened().borrow_mut().insert(self.number, opened.clone());
        Ok(opened)
    }
}

impl<T> Drop for Recipe<T> {
    fn drop(&mut self) {
        self.lender.close_opened(Some(self.number));
    }
}
