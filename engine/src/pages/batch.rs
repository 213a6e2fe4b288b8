//! All-or-nothing changes. The state is in [`Pages`], so that a batch fits in a register.

use super::access::Pages;
use super::guard::{ExclusiveGuard, waited};
use super::open_batch::{Latched, OpenBatch};
use super::relation_pages::RelationPages;
use crate::error::{Error, Result};
use crate::slots::{Patience, Purpose};
use pagepool_shmem::ClaimKind;
use std::mem::ManuallyDrop;
use std::ops::Range;

/// A backend's open batch, which is rolled back on drop unless it is committed. It spans the shared
/// segment and the backend's local one.
pub struct PageBatch<'b> {
    pages: &'b Pages,
}

/// Latches a page for the open batch, unless it has. `offset` is where it will be changed.
#[inline(always)]
fn latch(relation: &RelationPages, block: u32, offset: usize) -> Result<&Latched> {
    let (Pages { hits, batch, .. }, tag) = (relation.pages(), relation.tag(block));
    relation.ensure_writable()?;
    if let Some(page) = batch.find(tag) {
        return hits.slot.ensure_live().map(|()| page);
    }
    let page = batch.next_page()?;
    let claim = hits.latch(tag, ClaimKind::Write, Patience::Wait, &relation.supply, offset)?;
    Ok(batch.add(page, tag, &ManuallyDrop::new(waited(claim)), Some(Purpose::Access)))
}

/// Opens the batch in `wanted` too, if that is the local twin of `pages`.
#[cold]
fn open_local_part(pages: &Pages, wanted: &Pages) -> Result<()> {
    pages.ensure_owns(wanted)?;
    if !pages.batch.has_local_part.get() {
        wanted.batch.open()?;
        pages.batch.has_local_part.set(true);
    }
    Ok(())
}

#[inline(always)]
fn take_local_part(pages: &Pages) -> Option<&Pages> {
    let has_local_part = &pages.batch.has_local_part;
    has_local_part.get().then(|| has_local_part.set(false))?;
    pages.local.get().map(|local| &**local)
}

#[cold]
fn commit_local_part(local: &Pages) {
    local.batch.commit();
}

impl<'b> PageBatch<'b> {
    /// Fails if the backend has a batch open.
    #[inline(always)]
    pub fn begin(pages: &'b Pages) -> Result<Self> {
        pages.batch.open().map(|()| Self { pages })
    }

    /// How many shared pages it has latched.
    pub fn latched(&self) -> usize {
        self.pages.batch.pages().len()
    }

    /// Latches a page and gives its bytes.
    #[inline]
    pub fn read(&mut self, relation: &RelationPages, block: u32) -> Result<&[u8]> {
        self.join(relation.pages())?;
        let frame = latch(relation, block, 0)?.frame.get();
        // SAFETY: the batch holds the latch, and changing the page needs `&mut self` again.
        Ok(unsafe { &*relation.slot().segment().page(frame) })
    }

    /// Gives `range` of a page to change, or all of it that is inside the relation.
    #[inline(always)]
    pub fn write(
        &mut self,
        relation: &RelationPages,
        block: u32,
        range: Option<Range<usize>>,
    ) -> Result<&mut [u8]> {
        let batch = self.join(relation.pages())?;
        let page = latch(relation, block, range.as_ref().map_or(0, |range| range.start))?;
        Ok(self.lend(batch.save(page, range)?))
    }

    /// Writes `bytes` at a byte offset inside the relation.
    pub fn write_at(&mut self, relation: &RelationPages, offset: u64, bytes: &[u8]) -> Result<()> {
        let (end, length) = (offset.saturating_add(bytes.len() as u64), relation.length()?);
        if end > length {
            return Err(Error::BytesOutOfRange { start: offset, end, length });
        }
        // All that can fail comes first, so that a failure changes nothing.
        for (block, range) in relation.pieces(offset..end) {
            self.write(relation, block, Some(range))?;
        }
        let mut rest = bytes;
        for (block, range) in relation.pieces(offset..end) {
            let frame = latch(relation, block, 0)?.frame.get();
            let (piece, later) = rest.split_at(range.len());
            self.lend(relation.slot().segment().page(frame))[range].copy_from_slice(piece);
            rest = later;
        }
        Ok(())
    }

    /// Takes over a latch.
    pub fn include(&mut self, guard: ExclusiveGuard<'_>) -> Result<()> {
        let (batch, claim) = (self.join(guard.pages)?, &guard.claim);
        batch.add(batch.next_page()?, claim.descriptor().tag(), claim, Some(guard.purpose));
        std::mem::forget(guard);
        Ok(())
    }

    /// Makes the changes visible, for good.
    #[inline(always)]
    pub fn commit(self) -> Result<()> {
        self.pages.hits.slot.ensure_live()?;
        if self.pages.batch.may_be_logged.get() {
            self.pages.batch.may_be_logged.set(false);
            self.pages.batch.commit_to_log().map_err(|error| *error)?;
        }
        let pages = ManuallyDrop::new(self).pages;
        pages.batch.commit();
        if let Some(local) = take_local_part(pages) {
            commit_local_part(local);
        }
        Ok(())
    }

    /// Commits, and waits until the changes are on disk, with all logged ones before them.
    pub fn commit_durable(self) -> Result<()> {
        let batch = &self.pages.batch;
        let unlogged = batch.unlogged_pages();
        self.commit()?;
        batch.await_disk(&unlogged).map_err(|source| Error::NotDurable { source: source.into() })
    }

    /// Commits, and keeps the pages from their files until the log is flushed up to `lsn`.
    pub fn commit_at(self, lsn: u64) -> Result<()> {
        self.pages.batch.ensure_unlogged()?;
        self.pages.batch.set_lsn(lsn);
        self.commit()
    }

    /// For [`ExclusiveGuard::update`], which ends this new batch before it uses `guard` again.
    pub(super) fn write_borrowed(&mut self, guard: &mut ExclusiveGuard<'_>) -> Result<&mut [u8]> {
        self.pages.hits.slot.ensure_live()?;
        let (batch, claim) = (&self.pages.batch, &guard.claim);
        let page = batch.add(batch.next_page()?, claim.descriptor().tag(), claim, None);
        Ok(self.lend(batch.save(page, None)?))
    }

    /// Makes sure that the batch is open in `pages`, which are this backend's shared or local ones.
    #[inline(always)]
    fn join<'p>(&mut self, pages: &'p Pages) -> Result<&'p OpenBatch> {
        if !std::ptr::eq(pages, self.pages) {
            open_local_part(self.pages, pages)?;
        }
        Ok(&pages.batch)
    }

    /// `bytes` are in a page of this batch, and what the caller will change of them is saved.
    #[inline(always)]
    fn lend(&mut self, bytes: *mut [u8]) -> &mut [u8] {
        // SAFETY: the latch keeps others out, and `&mut self` rules out another reference from here.
        unsafe { &mut *bytes }
    }
}

impl Drop for PageBatch<'_> {
    #[inline]
    fn drop(&mut self) {
        #[cold]
        fn roll_back(pages: &Pages) {
            for part in [pages].into_iter().chain(take_local_part(pages)) {
                // SAFETY: every reference to the batch's pages borrowed the batch, which is gone.
                unsafe { part.batch.roll_back() };
            }
        }
        roll_back(self.pages);
    }
}
