//! All-or-nothing changes.
//!
//! Invariants: a page's old bytes are in the undo log before a `&mut` to them exists; pages are
//! marked dirty before the log is cleared; and the log is cleared before any latch is released.

use super::guard::{ExclusiveGuard, waited};
use super::hit::Purpose;
use crate::relation::Relation;
use crate::session::Session;
use crate::wait::Patience;
use crate::{Error, Result};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::MAX_HELD_PAGES;
use pagepool_shmem::{ClaimKind, FrameId, Tag};
use std::cell::Cell;
use std::fmt;
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, Release};

/// How much of a page the undo log has.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Saved {
    Nothing,
    Ranges,
    Whole,
}

#[derive(Clone, Copy)]
struct Latched {
    tag: Tag,
    frame: FrameId,
    saved: Saved,
    /// How to release the latch; `None` if a guard keeps it.
    release: Option<Purpose>,
}

/// A backend's room for its one batch, made at attach so that a batch allocates nothing.
pub(crate) struct OpenBatch {
    is_open: Cell<bool>,
    pages: Box<[Cell<Latched>]>,
}

impl OpenBatch {
    pub(crate) fn new() -> Self {
        let unused =
            Latched { tag: Tag::NONE, frame: FrameId(0), saved: Saved::Nothing, release: None };
        Self { is_open: Cell::new(false), pages: vec![Cell::new(unused); MAX_HELD_PAGES].into() }
    }

    #[inline(always)]
    pub(crate) fn ensure_closed(&self, action: &'static str) -> Result<()> {
        if self.is_open.get() { Err(Error::InsideBatch { action }) } else { Ok(()) }
    }
}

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
pub struct Batch<'b> {
    session: &'b Session,
    latched: usize,
    is_committed: bool,
    /// The part of the batch that is in temporary relations.
    local: Option<Box<Batch<'b>>>,
}

impl<'b> Batch<'b> {
    #[inline(always)]
    pub(crate) fn begin(session: &'b Session) -> Result<Self> {
        session.batch.ensure_closed("begin a batch")?;
        session.batch.is_open.set(true);
        Ok(Self { session, latched: 0, is_committed: false, local: None })
    }

    /// Latches a page and gives its bytes, with this batch's changes so far.
    #[inline]
    pub fn read(&mut self, relation: &Relation, block: u32) -> Result<&[u8]> {
        let part = self.part_for(relation.session())?;
        let frame = part.latch(relation, block)?.get().frame;
        // SAFETY: the batch holds the latch, and changing the page needs `&mut self` again.
        Ok(unsafe { &*part.session.segment().page(frame) })
    }

    /// Gives a whole page to change. This copies the page once, so prefer [`Batch::write_range`]
    /// for a few bytes. For a relation that ends inside the page, the slice ends there too.
    #[inline]
    pub fn write(&mut self, relation: &Relation, block: u32) -> Result<&mut [u8]> {
        let part = self.part_for(relation.session())?;
        let page = part.latch(relation, block)?;
        part.open(page, None)
    }

    /// Gives some bytes of a page to change.
    #[inline(always)]
    pub fn write_range(
        &mut self,
        relation: &Relation,
        block: u32,
        range: Range<usize>,
    ) -> Result<&mut [u8]> {
        let part = self.part_for(relation.session())?;
        let page = part.latch(relation, block)?;
        part.open(page, Some(range))
    }

    /// Writes `bytes` at a byte offset, across pages if need be. They must lie inside the relation.
    pub fn write_at(&mut self, relation: &Relation, offset: u64, bytes: &[u8]) -> Result<()> {
        let (end, length) = (offset.saturating_add(bytes.len() as u64), relation.len()?);
        if end > length {
            return Err(Error::BytesOutOfRange { start: offset, end, length });
        }
        // All that can fail comes first, so that a failure changes nothing.
        for (block, range) in relation.pieces(offset..end) {
            self.write_range(relation, block, range)?;
        }
        let (part, mut rest) = (self.part_for(relation.session())?, bytes);
        for (block, range) in relation.pieces(offset..end) {
            let frame = part.latch(relation, block)?.get().frame;
            let (piece, later) = rest.split_at(range.len());
            // SAFETY: the batch holds the latch and has just saved this range.
            let page = unsafe { &mut *part.session.segment().page(frame) };
            page[range].copy_from_slice(piece);
            rest = later;
        }
        Ok(())
    }

    /// Takes over a latch, so that the batch can change that page. This is how a cleanup latch, or
    /// one from a try form, joins a batch.
    pub fn include(&mut self, guard: ExclusiveGuard<'_>) -> Result<()> {
        let part = self.part_for(guard.claim.session())?;
        let page = part.next_page()?;
        part.add(page, guard.claim.descriptor().tag(), guard.claim.frame(), Some(guard.purpose));
        std::mem::forget(guard);
        Ok(())
    }

    /// Makes the changes visible, for good: they outlive this process from here on, and a power
    /// cut after the next checkpoint or sync.
    #[inline(always)]
    pub fn commit(mut self) -> Result<()> {
        self.session.ensure_live()?;
        for page in self.changed() {
            // Pairs with a checkpoint's scan, which need see it only once the commit has returned.
            self.session.descriptor(page.frame).dirty.store(1, Release);
            point(Point::CommitMarkedDirty);
        }
        self.session.undo_log().clear();
        point(Point::CommitLogCleared);
        self.is_committed = true;
        self.local.take().map_or(Ok(()), Self::commit_local)
    }

    /// Commits under the write-ahead rule: no changed page is written to its file until the log is
    /// flushed up to `lsn`. See [`Backend::log_flushed`](crate::Backend::log_flushed).
    pub fn commit_at(self, lsn: u64) -> Result<()> {
        let segment = self.session.segment();
        for page in self.changed() {
            // SAFETY: the batch holds the latch, and `open` kept room for this record.
            unsafe { self.session.undo_log().save_lsn(segment, page.frame) };
            segment.extras[page.frame.index()].lsn.fetch_max(lsn, Relaxed);
            point(Point::CommitLsnSet);
        }
        self.commit()
    }

    /// For [`ExclusiveGuard::update`], which ends this new batch before it uses `guard` again.
    pub(super) fn write_borrowed(&mut self, guard: &mut ExclusiveGuard<'_>) -> Result<&mut [u8]> {
        self.session.ensure_live()?;
        let page = self.next_page()?;
        self.add(page, guard.claim.descriptor().tag(), guard.claim.frame(), None);
        self.open(page, None)
    }

    /// The part of the batch that holds the pages of `session`.
    #[inline(always)]
    fn part_for(&mut self, session: &Session) -> Result<&mut Self> {
        if std::ptr::eq(session, self.session) {
            return Ok(self);
        }
        let part =
            self.local.take().map_or_else(|| Self::begin_local(self.session, session), Ok)?;
        Some(&mut **self.local.insert(part))
            .filter(|part| std::ptr::eq(part.session, session))
            .ok_or(Error::WrongBackend)
    }

    #[cold]
    fn begin_local(shared: &'b Session, wanted: &Session) -> Result<Box<Self>> {
        let local = shared.temporaries.local().filter(|&local| std::ptr::eq(local, wanted));
        Self::begin(local.ok_or(Error::WrongBackend)?).map(Box::new)
    }

    #[cold]
    #[allow(clippy::boxed_local, reason = "it keeps the unboxing off the usual path")]
    fn commit_local(self: Box<Self>) -> Result<()> {
        self.commit()
    }

    #[inline(always)]
    fn pages(&self) -> &'b [Cell<Latched>] {
        &self.session.batch.pages[..self.latched]
    }

    #[inline(always)]
    fn changed(&self) -> impl Iterator<Item = Latched> + use<'b> {
        self.pages().iter().map(Cell::get).filter(|page| page.saved != Saved::Nothing)
    }

    #[inline(always)]
    fn next_page(&self) -> Result<&'b Cell<Latched>> {
        self.session.batch.pages.get(self.latched).ok_or_else(Error::too_many_held)
    }

    #[inline(always)]
    fn add(&mut self, page: &Cell<Latched>, tag: Tag, frame: FrameId, release: Option<Purpose>) {
        page.set(Latched { tag, frame, saved: Saved::Nothing, release });
        self.latched += 1;
    }

    #[inline(always)]
    fn latch(&mut self, relation: &Relation, block: u32) -> Result<&'b Cell<Latched>> {
        let tag = relation.tag(block);
        relation.ensure_writable()?;
        if let Some(page) = self.pages().iter().rfind(|page| page.get().tag == tag) {
            return self.session.ensure_live().map(|()| page);
        }
        let page = self.next_page()?;
        let claim =
            waited(self.session.latch(tag, ClaimKind::Write, Patience::Wait, &relation.route)?);
        self.add(page, tag, claim.keep(), Some(Purpose::Access));
        Ok(page)
    }

    /// Saves `range` of a latched page, or all of it, and lends it out.
    #[inline(always)]
    fn open(&mut self, page: &Cell<Latched>, range: Option<Range<usize>>) -> Result<&mut [u8]> {
        let (segment, undo_log) = (self.session.segment(), self.session.undo_log());
        let latched = page.get();
        let length = self.session.bytes_in_page(latched.tag);
        let range = range.unwrap_or(0..length);
        if range.start > range.end || range.end > length {
            let (start, end) = (range.start as u64, range.end as u64);
            return Err(Error::BytesOutOfRange { start, end, length: length as u64 });
        }
        if latched.saved != Saved::Whole {
            if !undo_log.has_room(range.len(), self.latched) {
                return Err(Error::BatchTooLarge { pages: segment.geometry.batch_pages });
            }
            // SAFETY: the log is this backend's, the batch holds the latch until it has cleared the
            // log, and the range and the room were just checked.
            unsafe { undo_log.save(segment, latched.frame, range.clone()) };
            let saved =
                if range.len() == segment.page_size() { Saved::Whole } else { Saved::Ranges };
            page.set(Latched { saved, ..latched });
        }
        // SAFETY: the latch keeps others out, and `&mut self` rules out another reference from here.
        let bytes = unsafe { &mut *segment.page(latched.frame) };
        Ok(&mut bytes[range])
    }
}

impl Drop for Batch<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        let session = self.session;
        if !self.is_committed {
            // SAFETY: the log is this backend's, and every reference to its pages borrowed `self`.
            unsafe { session.undo_log().roll_back(session.segment()) };
        }
        for page in self.pages().iter().map(Cell::get) {
            if let Some(purpose) = page.release {
                session.note_release(page.frame, session.descriptor(page.frame), purpose);
                session.release_claim(page.frame);
            }
        }
        session.batch.is_open.set(false);
    }
}

impl fmt::Debug for Batch<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch").field("pages", &self.latched).finish()
    }
}
