//! All-or-nothing changes.

use crate::Result;
use crate::relation::Relation;
use pagepool_engine::pages::{ExclusiveGuard, PageBatch};
use std::fmt;
use std::ops::Range;

/// A change to one or more pages that others see whole or not at all.
///
/// Each page is latched exclusively when the batch first names it, and stays so until the end. A
/// drop without [`Batch::commit`], a panic or the death of the process undoes everything. A call
/// that fails changes nothing, and the batch can go on.
///
/// ```no_run
/// # fn transfer(backend: &pagepool::Backend, accounts: &pagepool::Relation) -> pagepool::Result<()> {
/// let mut batch = backend.batch()?;
/// batch.write_range(accounts, 3, 0..1)?[0] -= 10;
/// batch.write_range(accounts, 7, 0..1)?[0] += 10;
/// batch.commit()
/// # }
/// ```
#[must_use = "a batch is rolled back unless it is committed"]
pub struct Batch<'b>(pub(crate) PageBatch<'b>);

impl Batch<'_> {
    /// Latches a page and gives its bytes, with this batch's changes so far.
    #[inline]
    pub fn read(&mut self, relation: &Relation, block: u32) -> Result<&[u8]> {
        self.0.read(relation.as_ref(), block)
    }

    /// Gives a whole page to change. This copies the page once, so prefer [`Batch::write_range`]
    /// for a few bytes. For a relation that ends inside the page, the slice ends there too.
    #[inline]
    pub fn write(&mut self, relation: &Relation, block: u32) -> Result<&mut [u8]> {
        self.0.write(relation.as_ref(), block, None)
    }

    /// Gives some bytes of a page to change.
    #[inline(always)]
    pub fn write_range(
        &mut self,
        relation: &Relation,
        block: u32,
        range: Range<usize>,
    ) -> Result<&mut [u8]> {
        self.0.write(relation.as_ref(), block, Some(range))
    }

    /// Writes `bytes` at a byte offset, across pages if need be. They must lie inside the relation.
    pub fn write_at(&mut self, relation: &Relation, offset: u64, bytes: &[u8]) -> Result<()> {
        self.0.write_at(relation.as_ref(), offset, bytes)
    }

    /// Takes over a latch, so that the batch can change that page. This is how a cleanup latch, or
    /// one from a try form, joins a batch.
    pub fn include(&mut self, guard: ExclusiveGuard<'_>) -> Result<()> {
        self.0.include(guard)
    }

    /// Makes the changes visible, for good: they outlive this process from here on, and a power
    /// cut after the next checkpoint or sync. For [logged](crate::Logging) relations that takes
    /// `log_flush_interval` at most. If it fails, the batch is rolled back.
    #[inline(always)]
    pub fn commit(self) -> Result<()> {
        self.0.commit()
    }

    /// Commits, and returns once the changes are on disk, with all logged commits before them. Others
    /// can see them before that. Pages of unlogged relations are written and synced, so a power cut
    /// during the call may leave those in part.
    ///
    /// After [`Error::NotDurable`](crate::Error::NotDurable) the batch is committed all the same.
    pub fn commit_durable(self) -> Result<()> {
        self.0.commit_durable()
    }

    /// Commits under the write-ahead rule: no changed page is written to its file until the log is
    /// flushed up to `lsn`. See [`Backend::log_flushed`](crate::Backend::log_flushed). It is refused for
    /// logged relations.
    pub fn commit_at(self, lsn: u64) -> Result<()> {
        self.0.commit_at(lsn)
    }
}

impl fmt::Debug for Batch<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch").field("pages", &self.0.latched()).finish()
    }
}
