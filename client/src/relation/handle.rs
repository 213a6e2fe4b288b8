//! A backend's handle on a relation.

use super::handles::{Lease, Opened};
use super::location::Location;
use super::open::Opening;
use crate::loader::Fill;
use crate::page::{Batch, Demand, ExclusiveGuard, PinGuard, Purpose, ShareGuard, waited};
use crate::pool::{Route, Strategy};
use crate::session::Session;
use crate::storage::Space;
use crate::wait::{Patience, Wait};
use crate::{Error, Result};
use nix::fcntl::OFlag;
use pagepool_shmem::{ClaimKind, Mode, RelationId, Tag};
use std::fmt;
use std::ops::Range;
use std::rc::Rc;

/// What a handle on an existing file permits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// Pins and share latches only. The file need not be writable.
    ReadOnly,
    /// Everything.
    ReadWrite,
}

impl Access {
    pub(crate) fn flags(self) -> OFlag {
        match self {
            Access::ReadOnly => OFlag::O_RDONLY,
            Access::ReadWrite => OFlag::O_RDWR,
        }
    }
}

/// A file of pages, or the pages of a [`Loader`](crate::Loader), as one backend has opened it.
///
/// The file has no header and no reserved bytes, and its length need not be a multiple of the page
/// size. Blocks count from 0. Each `try_` method gives `None` where its twin would wait for another
/// guard; both read the page from the file on a miss.
#[derive(Clone)]
pub struct Relation {
    session: Rc<Session>,
    pub(crate) id: RelationId,
    /// The tag of block 0, which saves a hit the work of making it.
    first_tag: Tag,
    access: Access,
    location: Location,
    pub(crate) route: Option<Rc<Route>>,
    _lease: Rc<Lease>,
}

impl Relation {
    pub(crate) fn open(
        session: &Rc<Session>,
        location: Location,
        opening: Opening,
    ) -> Result<Self> {
        let opened = session.open_relation(&location, opening)?;
        Ok(Self::new(session, opened, opening.access, location))
    }

    pub(crate) fn new(
        session: &Rc<Session>,
        opened: Opened<'_>,
        access: Access,
        location: Location,
    ) -> Self {
        let (id, _lease) = (opened.id, Rc::new(Lease::new(session, opened, &location)));
        let first_tag = Tag::new(id, 0);
        Self { session: session.clone(), id, first_tag, access, location, route: None, _lease }
    }

    /// Opens the relation's overflow fork, making it empty first if there is none.
    ///
    /// It is a second file of pages for large values, like PostgreSQL's TOAST, and can have a pool
    /// of its own. Only a relation that was opened by name has one.
    pub fn overflow(&self) -> Result<Self> {
        self.len()?;
        if self.fill().is_some() {
            return Err(self.location.invalid("a loader relation has no overflow fork"));
        }
        Self::open(&self.session, self.location.overflow()?, Opening::CREATE)
    }

    /// Another handle on the relation, whose misses reuse a small ring of frames, at most an eighth
    /// of the pool. If there is a recycle pool, they go there instead. Hits are as ever.
    pub fn with_strategy(&self, strategy: Strategy) -> Self {
        let route = Route::new(strategy).with_fill(self.fill().cloned());
        Self { route: Some(Rc::new(route)), ..self.clone() }
    }

    /// Its loader, if it has one.
    pub(crate) fn fill(&self) -> Option<&Rc<Fill>> {
        self.route.as_ref()?.fill.as_ref()
    }

    /// The name or path that it was opened by.
    pub fn name(&self) -> &str {
        &self.location.label
    }

    /// Its length in bytes.
    pub fn len(&self) -> Result<u64> {
        self.session.relation_length(self.id)
    }

    /// Whether its length is zero.
    pub fn is_empty(&self) -> Result<bool> {
        Ok(self.len()? == 0)
    }

    /// How many pages it has, a partial last one included.
    pub fn blocks(&self) -> Result<u32> {
        self.session.relation_blocks(self.id)
    }

    /// Pins a page.
    #[inline]
    pub fn pin(&self, block: u32) -> Result<PinGuard<'_>> {
        self.pinned(block, Patience::Wait).map(waited)
    }

    /// Pins a page, unless another backend is loading it or has a cleanup latch on it.
    pub fn try_pin(&self, block: u32) -> Result<Option<PinGuard<'_>>> {
        self.pinned(block, Patience::Try)
    }

    /// Takes a share latch on a page.
    #[inline(always)]
    pub fn read(&self, block: u32) -> Result<ShareGuard<'_>> {
        self.shared(block, Patience::Wait).map(waited)
    }

    /// Takes a share latch on a page, unless a writer has it or waits for it.
    #[inline]
    pub fn try_read(&self, block: u32) -> Result<Option<ShareGuard<'_>>> {
        self.shared(block, Patience::Try)
    }

    /// Takes an exclusive latch on a page.
    #[inline]
    pub fn exclusive(&self, block: u32) -> Result<ExclusiveGuard<'_>> {
        self.claimed(block, ClaimKind::Write, Patience::Wait).map(waited)
    }

    /// Takes an exclusive latch on a page, unless it is latched.
    pub fn try_exclusive(&self, block: u32) -> Result<Option<ExclusiveGuard<'_>>> {
        self.claimed(block, ClaimKind::Write, Patience::Try)
    }

    /// Takes an exclusive latch on a page once nobody has it pinned.
    pub fn cleanup(&self, block: u32) -> Result<ExclusiveGuard<'_>> {
        self.claimed(block, ClaimKind::Cleanup, Patience::Wait).map(waited)
    }

    /// Takes a cleanup latch on a page, unless it is pinned or latched.
    pub fn try_cleanup(&self, block: u32) -> Result<Option<ExclusiveGuard<'_>>> {
        self.claimed(block, ClaimKind::Cleanup, Patience::Try)
    }

    /// Copies bytes from `offset` on into `buffer`, and says how many: fewer only at the end of
    /// the relation. It reads one page at a time.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let end = offset.saturating_add(buffer.len() as u64).min(self.len()?);
        let mut done = 0;
        for (block, range) in self.pieces(offset..end) {
            match self.copy_from_page(block, range.start, &mut buffer[done..][..range.len()]) {
                // It was truncated meanwhile.
                Err(Error::BlockOutOfRange { .. }) => break,
                copied => copied?,
            }
            done += range.len();
        }
        Ok(done)
    }

    /// Writes `bytes` at `offset`, growing the relation if need be. Each page is committed on its
    /// own; for all or nothing, use [`Batch::write_at`].
    ///
    /// The pages that it adds get their disk space at once, so it fails if they do not fit. Whole
    /// pages that it skips are a hole, as after [`Relation::set_len`].
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.ensure_writable()?;
        self.session.batch.ensure_closed("write outside the batch")?;
        let end = offset.saturating_add(bytes.len() as u64);
        if !bytes.is_empty() && end > self.len()? {
            self.ensure_can_write_from(offset)?;
            self.session.grow(self.id, Space::From(offset), |length| length.max(end))?;
        }
        let mut rest = bytes;
        for (block, range) in self.pieces(offset..end) {
            let (piece, later) = rest.split_at(range.len());
            let mut batch = Batch::begin(&self.session)?;
            batch.write_range(self, block, range)?.copy_from_slice(piece);
            batch.commit()?;
            rest = later;
        }
        Ok(())
    }

    /// Meets what would fail a write from `offset` to the end, before the relation has grown for it.
    fn ensure_can_write_from(&self, offset: u64) -> Result<()> {
        let session = self.session();
        session.ensure_not_failing(self.id)?;
        let first = (offset / self.page_size()).try_into().unwrap_or(u32::MAX);
        for tag in (first..self.blocks()?).map(|block| self.tag(block)) {
            let Some((frame, _)) = session.segment().table.probe(tag) else { continue };
            let demand = Demand { kind: ClaimKind::Write, patience: Patience::Wait, own_pins: 0 };
            drop(session.claim_frame(frame, tag, demand, &mut Wait::default())?);
        }
        Ok(())
    }

    /// Fills up a partial last page, adds `pages` pages of zeros, and gives the first new block.
    ///
    /// They get their disk space at once, so it fails if they do not fit. For a sparse relation, use
    /// [`Relation::set_len`].
    pub fn extend(&self, pages: u32) -> Result<u32> {
        self.ensure_writable()?;
        let size = self.page_size();
        let old = self.session.grow(self.id, Space::From(0), |length| {
            (length.div_ceil(size) + u64::from(pages)) * size
        })?;
        Ok(old.div_ceil(size) as u32)
    }

    /// Cuts the relation down to `blocks` pages, if it has more. It waits until nobody holds any of
    /// the others, and happens whole or not at all. No batch undoes it.
    pub fn truncate(&self, blocks: u32) -> Result<()> {
        self.ensure_writable()?;
        self.session.shrink(self.id, u64::from(blocks) * self.page_size())
    }

    /// Cuts the relation down to `bytes`, as [`Relation::truncate`] does, or grows it with zeros.
    ///
    /// As with `ftruncate`, the new pages are a hole that takes no disk space, so this can make a huge
    /// sparse relation. Each gets its space at its first change, which fails if the disk is full.
    pub fn set_len(&self, bytes: u64) -> Result<()> {
        self.ensure_writable()?;
        match self.session.grow(self.id, Space::Sparse, |length| length.max(bytes))? {
            old if old > bytes => self.session.shrink(self.id, bytes),
            _ => Ok(()),
        }
    }

    /// Writes its dirty pages and syncs its file. All that anybody committed to it before the call
    /// then survives a power cut.
    pub fn sync(&self) -> Result<()> {
        self.session.sync_relation(self.id)
    }

    /// Lets syncs succeed again after [`Error::SyncFailed`] or [`Error::SyncInterrupted`].
    ///
    /// The pages that are in the pool will be written again. Others that were written since the
    /// last good sync may be lost, so restore or verify them first.
    pub fn clear_sync_error(&self) -> Result<()> {
        self.session.clear_sync_error(self.id)
    }

    /// Drops the relation from the pool, for all backends, once nobody holds any of its pages.
    ///
    /// If it was opened by name, its file and its overflow fork are deleted. If it was opened by path,
    /// its pages are written and synced, and the file stays. A call that fails removes nothing.
    pub fn remove(self) -> Result<()> {
        if self.fill().is_some() || self.session.cluster().is_local() {
            return self.session.forget_relation(self.id);
        }
        self.len()?;
        self.session.remove_relation(self.id, &self.location)
    }

    #[inline(always)]
    fn pinned(&self, block: u32, patience: Patience) -> Result<Option<PinGuard<'_>>> {
        let tag = self.tag(block);
        Ok(self.session.hold(tag, Mode::Pin, patience, &self.route)?.map(|hold| PinGuard {
            relation: self,
            tag,
            hold,
        }))
    }

    #[inline(always)]
    fn shared(&self, block: u32, patience: Patience) -> Result<Option<ShareGuard<'_>>> {
        let session = self.session();
        let hold = session.hold(self.tag(block), Mode::Share, patience, &self.route)?;
        Ok(hold.map(|hold| ShareGuard { session, hold, purpose: Purpose::Access }))
    }

    #[inline(always)]
    fn claimed(
        &self,
        block: u32,
        kind: ClaimKind,
        patience: Patience,
    ) -> Result<Option<ExclusiveGuard<'_>>> {
        self.ensure_writable()?;
        let claim = self.session.latch(self.tag(block), kind, patience, &self.route, 0)?;
        Ok(claim.map(|claim| ExclusiveGuard { claim, purpose: Purpose::Access }))
    }

    fn page_size(&self) -> u64 {
        self.session.segment().page_size() as u64
    }

    /// Splits a range of the relation's bytes into blocks and ranges within them.
    pub(crate) fn pieces(
        &self,
        mut bytes: Range<u64>,
    ) -> impl Iterator<Item = (u32, Range<usize>)> + use<> {
        let size = self.page_size();
        std::iter::from_fn(move || {
            let (block, start) = (bytes.start / size, bytes.start % size);
            let length = (size - start).min(bytes.end.saturating_sub(bytes.start));
            bytes.start += length;
            (length > 0).then_some((block as u32, start as usize..(start + length) as usize))
        })
    }

    #[inline(always)]
    pub(crate) fn session(&self) -> &Session {
        &self.session
    }

    #[inline(always)]
    pub(crate) fn tag(&self, block: u32) -> Tag {
        Tag(self.first_tag.0 | u64::from(block))
    }

    #[inline(always)]
    pub(crate) fn ensure_writable(&self) -> Result<()> {
        match self.access {
            Access::ReadWrite => Ok(()),
            Access::ReadOnly => Err(Error::ReadOnly { relation: self.name().into() }),
        }
    }
}

impl fmt::Debug for Relation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Relation")
            .field("name", &self.name())
            .field("access", &self.access)
            .finish()
    }
}
