//! A backend's handle on a relation.

use crate::{Error, Result};
use pagepool_engine::loaders::invalidate;
use pagepool_engine::pages::{
    ExclusiveGuard, PageBatch, PinGuard, RelationPages, Scan, ShareGuard, Strategy, Stream, waited,
};
use pagepool_engine::relations::OpenRelation;
use pagepool_engine::session::Session;
use pagepool_engine::slots::Patience;
use pagepool_engine::storage::Space;
use std::fmt;
use std::ops::RangeBounds;
use std::rc::Rc;

/// A file of pages, or the pages of a [`Loader`](crate::Loader), as one backend has opened it.
///
/// The file has no header and no reserved bytes, and its length need not be a multiple of the page
/// size. Blocks count from 0. Each `try_` method gives `None` where its twin would wait for another
/// guard; both read the page from the file on a miss.
#[derive(Clone)]
pub struct Relation {
    open: OpenRelation,
    /// The backend's own, or for a temporary relation its local one.
    pub(crate) session: Rc<Session>,
}

impl Relation {
    pub(crate) fn new(session: &Rc<Session>, open: OpenRelation) -> Self {
        Self { open, session: session.clone() }
    }

    /// Opens the relation's overflow fork, making it empty first if there is none.
    ///
    /// It is a second file of pages for large values, like PostgreSQL's TOAST, and can have a pool
    /// of its own. Only a relation that was opened by name has one.
    pub fn overflow(&self) -> Result<Self> {
        self.len()?;
        let location = self.open.location();
        if self.open.has_loader() {
            return Err(location.invalid("a loader relation has no overflow fork"));
        }
        Ok(Self::new(&self.session, self.session.relations.overflow(&self.open)?))
    }

    /// Another handle on the relation, whose misses reuse a small ring of frames, at most an eighth
    /// of the pool. If there is a recycle pool, they go there instead. Hits are as ever.
    pub fn with_strategy(&self, strategy: Strategy) -> Self {
        Self::new(&self.session, self.open.with_strategy(strategy))
    }

    /// The name or path that it was opened by.
    pub fn name(&self) -> &str {
        &self.open.location().label
    }

    /// Its length in bytes.
    pub fn len(&self) -> Result<u64> {
        self.open.length()
    }

    /// Whether its length is zero.
    pub fn is_empty(&self) -> Result<bool> {
        Ok(self.len()? == 0)
    }

    /// How many pages it has, a partial last one included.
    pub fn blocks(&self) -> Result<u32> {
        self.open.blocks()
    }

    /// Pins a page.
    #[inline(always)]
    pub fn pin(&self, block: u32) -> Result<PinGuard<'_>> {
        self.open.pin(block, Patience::Wait).map(waited)
    }

    /// Pins a page, unless another backend is loading it or has a cleanup latch on it.
    pub fn try_pin(&self, block: u32) -> Result<Option<PinGuard<'_>>> {
        self.open.pin(block, Patience::Try)
    }

    /// Takes a share latch on a page.
    #[inline(always)]
    pub fn read(&self, block: u32) -> Result<ShareGuard<'_>> {
        self.open.share(block, Patience::Wait).map(waited)
    }

    /// Takes a share latch on a page, unless a writer has it or waits for it.
    #[inline]
    pub fn try_read(&self, block: u32) -> Result<Option<ShareGuard<'_>>> {
        self.open.share(block, Patience::Try)
    }

    /// Takes an exclusive latch on a page.
    #[inline]
    pub fn exclusive(&self, block: u32) -> Result<ExclusiveGuard<'_>> {
        self.open.exclusive(block, Patience::Wait).map(waited)
    }

    /// Takes an exclusive latch on a page, unless it is latched.
    pub fn try_exclusive(&self, block: u32) -> Result<Option<ExclusiveGuard<'_>>> {
        self.open.exclusive(block, Patience::Try)
    }

    /// Takes an exclusive latch on a page once nobody has it pinned.
    pub fn cleanup(&self, block: u32) -> Result<ExclusiveGuard<'_>> {
        self.open.cleanup(block, Patience::Wait).map(waited)
    }

    /// Takes a cleanup latch on a page, unless it is pinned or latched.
    pub fn try_cleanup(&self, block: u32) -> Result<Option<ExclusiveGuard<'_>>> {
        self.open.cleanup(block, Patience::Try)
    }

    /// Fills `buffer` from `offset` on in a page, with bytes that were all there at one moment.
    ///
    /// It gives what [`Relation::read`] would. For up to 256 bytes it is faster, since it takes a
    /// latch only if the page is absent or is changed during the copy.
    #[inline(always)]
    pub fn copy_from_page(&self, block: u32, offset: usize, buffer: &mut [u8]) -> Result<()> {
        self.open.copy_from_page(block, offset, buffer)
    }

    /// Reads `blocks` in order, up to the relation's end as it is now.
    ///
    /// Pages that are not resident are read in runs of up to 256 kB, or 1 MB with `direct_io`. If the relation is larger than
    /// a quarter of its pool and this handle has no strategy, the scan uses [`Strategy::BulkRead`].
    ///
    /// ```no_run
    /// # fn count(file: &pagepool::Relation) -> pagepool::Result<usize> {
    /// let mut zeros = 0;
    /// for page in file.scan(..)? {
    ///     let (_block, page) = page?;
    ///     zeros += page.iter().filter(|&&byte| byte == 0).count();
    /// }
    /// # Ok(zeros) }
    /// ```
    pub fn scan(&self, blocks: impl RangeBounds<u32>) -> Result<Scan<'_>> {
        Scan::new(&self.open, blocks)
    }

    /// Reads `blocks` in the order given, like PostgreSQL's read streams.
    ///
    /// At a page that is not resident it takes further blocks from the iterator, and loads them all at
    /// once. An error belongs to one block, and the stream can go on after it.
    ///
    /// ```no_run
    /// # fn total(table: &pagepool::Relation, matches: Vec<u32>) -> pagepool::Result<u64> {
    /// let mut total = 0;
    /// for page in table.stream(matches) {
    ///     let (_block, page) = page?;
    ///     total += u64::from(page[0]);
    /// }
    /// # Ok(total) }
    /// ```
    pub fn stream<Blocks: IntoIterator<Item = u32>>(
        &self,
        blocks: Blocks,
    ) -> Stream<'_, Blocks::IntoIter> {
        Stream::new(&self.open, blocks.into_iter())
    }

    /// Loads those of `blocks` that are not resident, in runs, and says how many that was. It gives
    /// up on a page rather than wait for a frame, and loads no more pages than the pool has frames.
    pub fn prefetch(&self, blocks: impl RangeBounds<u32>) -> Result<u32> {
        self.open.prefetch(blocks)
    }

    /// As [`Relation::prefetch`], for blocks in any order. The disk gets many requests at once. Blocks
    /// past the relation's end are passed over.
    pub fn prefetch_blocks(&self, blocks: impl IntoIterator<Item = u32>) -> Result<u32> {
        self.open.prefetch_blocks(blocks)
    }

    /// Writes back and evicts those of its pages that nobody holds, and says how many were held.
    pub fn evict_all(&self) -> Result<u32> {
        Ok(self.session.evictor.evict_blocks(self.open.id(), 0..self.blocks()?)? as u32)
    }

    /// Discards `blocks` of a loader relation, so that every later read has them made afresh, even
    /// if a loader is at work on them now.
    ///
    /// Share latches keep the old bytes and are not waited for. Pins are.
    pub fn invalidate(&self, blocks: impl RangeBounds<u32>) -> Result<()> {
        invalidate(&self.open, blocks)
    }

    /// Copies bytes from `offset` on into `buffer`, and says how many: fewer only at the end of
    /// the relation. It reads one page at a time, but all of one run from one call of a loader.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.open.read_at(offset, buffer)
    }

    /// Writes `bytes` at `offset`, growing the relation if need be. Each page is committed on its
    /// own; for all or nothing, use [`Batch::write_at`](crate::Batch::write_at).
    ///
    /// The pages that it adds get their disk space at once, so it fails if they do not fit. Whole
    /// pages that it skips are a hole, as after [`Relation::set_len`]. If it fails, the relation has its
    /// old length, unless another backend has used the new pages meanwhile.
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.open.ensure_writable()?;
        self.session.pages.ensure_no_batch("write outside the batch")?;
        let write = || self.grow_and_write(offset, bytes);
        write().or_else(|error| match error {
            // Another write has failed, and taken back the growth that this one counted on.
            Error::BlockOutOfRange { .. } | Error::BytesOutOfRange { .. } => write(),
            error => Err(error),
        })
    }

    fn grow_and_write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let (resizer, id) = (&self.session.relations.resizer, self.open.id());
        let end = offset.saturating_add(bytes.len() as u64);
        let mut old = end;
        if !bytes.is_empty() && end > self.len()? {
            self.open.ensure_can_write_from(offset)?;
            old = resizer.grow(id, Space::From(offset), |length| length.max(end))?;
        }
        let mut done = 0;
        let outcome = self.open.pieces(offset..end).try_for_each(|(block, range)| {
            let (piece, mut batch) =
                (&bytes[done..][..range.len()], PageBatch::begin(self.open.pages())?);
            batch.write(&self.open, block, Some(range))?.copy_from_slice(piece);
            batch.commit().map(|()| done += piece.len())
        });
        if outcome.is_err() && old < end {
            resizer.undo_growth(id, old..end, (offset, &bytes[..done]));
        }
        outcome
    }

    /// Fills up a partial last page, adds `pages` pages of zeros, and gives the first new block.
    ///
    /// They get their disk space at once, so it fails if they do not fit. For a sparse relation, use
    /// [`Relation::set_len`].
    pub fn extend(&self, pages: u32) -> Result<u32> {
        self.open.ensure_writable()?;
        let size = self.page_size();
        let old =
            self.session.relations.resizer.grow(self.open.id(), Space::From(0), |length| {
                (length.div_ceil(size) + u64::from(pages)) * size
            })?;
        Ok(old.div_ceil(size) as u32)
    }

    /// Cuts the relation down to `blocks` pages, if it has more. It waits until nobody holds any of
    /// the others, and happens whole or not at all. No batch undoes it.
    pub fn truncate(&self, blocks: u32) -> Result<()> {
        self.open.ensure_writable()?;
        self.session.relations.resizer.shrink(self.open.id(), u64::from(blocks) * self.page_size())
    }

    /// Cuts the relation down to `bytes`, as [`Relation::truncate`] does, or grows it with zeros.
    ///
    /// As with `ftruncate`, the new pages are a hole that takes no disk space, so this can make a huge
    /// sparse relation. Each gets its space at its first change, which fails if the disk is full.
    pub fn set_len(&self, bytes: u64) -> Result<()> {
        self.open.ensure_writable()?;
        match self
            .session
            .relations
            .resizer
            .grow(self.open.id(), Space::Sparse, |length| length.max(bytes))?
        {
            old if old > bytes => self.session.relations.resizer.shrink(self.open.id(), bytes),
            _ => Ok(()),
        }
    }

    /// Writes its dirty pages and syncs its file. All that anybody committed to it before the call
    /// then survives a power cut.
    pub fn sync(&self) -> Result<()> {
        self.session.relations.checkpointer.sync_relation(self.open.id())
    }

    /// What it is protected against.
    pub fn logging(&self) -> Result<crate::Logging> {
        self.session.relations.marker.logging(self.open.id())
    }

    /// Sets that, for all backends and later daemons, and for its overflow fork too.
    ///
    /// A change waits until nobody holds any of its pages, syncs the file, and takes the pages out of
    /// the pool. Turning checksums on reads the whole file.
    pub fn set_logging(&self, logging: crate::Logging) -> Result<()> {
        self.session.relations.set_logging(&self.open, &|_| logging)
    }

    /// Lets syncs succeed again after [`Error::SyncFailed`] or [`Error::SyncInterrupted`].
    ///
    /// The pages that are in the pool will be written again. Others that were written since the
    /// last good sync may be lost, so restore or verify them first. A logged relation gets them back
    /// from the log.
    pub fn clear_sync_error(&self) -> Result<()> {
        self.session.relations.checkpointer.clear_sync_error(self.open.id())
    }

    /// Drops the relation from the pool, for all backends, once nobody holds any of its pages.
    ///
    /// If it was opened by name, its file and its overflow fork are deleted. If it was opened by path,
    /// its pages are written and synced, and the file stays. A call that fails removes nothing.
    pub fn remove(self) -> Result<()> {
        let remover = &self.session.relations.remover;
        if self.open.has_loader() || self.session.slot.cluster().is_local() {
            return remover.forget_relation(self.open.id());
        }
        self.len()?;
        remover.remove_relation(self.open.id(), self.open.location())
    }

    fn page_size(&self) -> u64 {
        self.session.slot.page_size() as u64
    }
}

impl fmt::Debug for Relation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        RelationPages::fmt(&self.open, f)
    }
}

/// For this project's other crates. The engine's types are not a stable interface.
#[doc(hidden)]
impl AsRef<OpenRelation> for Relation {
    #[inline(always)]
    fn as_ref(&self) -> &OpenRelation {
        &self.open
    }
}
