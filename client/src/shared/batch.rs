//! A batch that can move between threads.

use super::relation::SharedRelation;
use crate::{Batch, Error, Relation, Result};
use pagepool_engine::lending::{Holding, Kept, Lender, Need, Visit};
use pagepool_engine::pages::PageBatch;
use pagepool_engine::slots::Patience;
use std::fmt;
use std::ops::Range;
use std::rc::Rc;

struct Open {
    /// `None` once it is committed.
    batch: Option<Batch<'static>>,
    /// They stay open until the batch has ended, even if their handles go before.
    relations: Vec<Rc<Relation>>,
}

/// A [`Batch`] with a slot of its own, which can move between threads.
///
/// The thread that used it last gets [`Error::SelfDeadlock`] if it asks for one of the batch's pages
/// in another way, and other threads wait. If the daemon stops meanwhile, the batch's calls fail.
#[must_use = "a batch is rolled back unless it is committed"]
pub struct SharedBatch {
    open: Kept<Open>,
    lender: Lender,
}

impl SharedBatch {
    pub(super) fn begin(lender: &Lender) -> Result<Self> {
        let begin = |visit: &Visit| {
            let session = visit.session();
            // So that the wait for a restart comes here, and no failure later.
            session.slot.ensure_takes_changes()?;
            let batch = Batch(PageBatch::begin(&session.pages)?);
            // SAFETY: a batch borrows nothing but its session.
            Ok(unsafe {
                let batch = Some(std::mem::transmute::<Batch<'_>, Batch<'static>>(batch));
                Kept::new(lender, visit, Holding::Batch, Open { batch, relations: Vec::new() })
            })
        };
        // SAFETY: only what is kept leaves.
        let open = unsafe { lender.lend(Need::Batch, Patience::Wait, begin) }?;
        Ok(Self { open, lender: lender.clone() })
    }

    fn with<R>(
        &mut self,
        relation: &SharedRelation,
        work: impl FnOnce(&mut Batch<'static>, &Relation) -> Result<R>,
    ) -> Result<R> {
        if !relation.recipe().lender().is(&self.lender) {
            return Err(Error::WrongBackend);
        }
        let work = |visit: &Visit, open: &mut Open| {
            let relation = relation.recipe().follow(visit)?;
            if !open.relations.iter().any(|known| Rc::ptr_eq(known, &relation)) {
                open.relations.push(relation.clone());
            }
            work(open.batch.as_mut().expect("a commit takes the batch"), &relation)
        };
        // SAFETY: the callers in this file take out the address of some bytes at most.
        unsafe { self.open.with(&self.lender, work) }
    }

    /// As [`Batch::read`].
    pub fn read(&mut self, relation: &SharedRelation, block: u32) -> Result<&[u8]> {
        let bytes = self.with(relation, |batch, relation| {
            batch.read(relation, block).map(std::ptr::from_ref)
        })?;
        // SAFETY: the batch holds the latch, and changing the page needs `&mut self` again.
        Ok(unsafe { &*bytes })
    }

    /// As [`Batch::write`].
    pub fn write(&mut self, relation: &SharedRelation, block: u32) -> Result<&mut [u8]> {
        self.change(relation, |batch, relation| batch.write(relation, block))
    }

    /// As [`Batch::write_range`].
    pub fn write_range(
        &mut self,
        relation: &SharedRelation,
        block: u32,
        range: Range<usize>,
    ) -> Result<&mut [u8]> {
        self.change(relation, |batch, relation| batch.write_range(relation, block, range))
    }

    /// As [`Batch::write_at`].
    pub fn write_at(&mut self, relation: &SharedRelation, offset: u64, bytes: &[u8]) -> Result<()> {
        self.with(relation, |batch, relation| batch.write_at(relation, offset, bytes))
    }

    fn change(
        &mut self,
        relation: &SharedRelation,
        work: impl for<'b> FnOnce(&'b mut Batch<'static>, &Relation) -> Result<&'b mut [u8]>,
    ) -> Result<&mut [u8]> {
        let bytes =
            self.with(relation, |batch, relation| work(batch, relation).map(std::ptr::from_mut))?;
        // SAFETY: they were lent to be changed, and `&mut self` rules out another reference.
        Ok(unsafe { &mut *bytes })
    }

    /// As [`Batch::commit`].
    pub fn commit(self) -> Result<()> {
        self.end(Batch::commit)
    }

    /// As [`Batch::commit_durable`].
    pub fn commit_durable(self) -> Result<()> {
        self.end(Batch::commit_durable)
    }

    /// As [`Batch::commit_at`].
    pub fn commit_at(self, lsn: u64) -> Result<()> {
        self.end(|batch| batch.commit_at(lsn))
    }

    fn end(mut self, commit: impl FnOnce(Batch<'static>) -> Result<()>) -> Result<()> {
        // SAFETY: nothing leaves.
        unsafe { self.open.with(&self.lender, |_, open| open.batch.take().map_or(Ok(()), commit)) }
    }
}

impl fmt::Debug for SharedBatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedBatch").finish_non_exhaustive()
    }
}
