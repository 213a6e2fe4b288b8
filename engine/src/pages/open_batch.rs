//! A backend's one open batch.
//!
//! Invariants: a page's old bytes are in the undo log before a `&mut` to them exists; pages are
//! marked dirty before the log is cleared; and the log is cleared before any latch is released.

use crate::error::{Error, Result};
use crate::pools::Pools;
use crate::slots::{Claim, OwnedSlot, Purpose, wake_sleepers};
use crate::storage::{Storage, Syncs, WriteBack};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::MAX_HELD_PAGES;
use pagepool_shmem::{Descriptor, Flag, FrameId, Tag};
use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

/// How much of a page the undo log has.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Saved {
    Nothing,
    Ranges,
    Whole,
}

/// A page of the batch.
pub(super) struct Latched {
    tag: Cell<Tag>,
    pub(super) frame: Cell<FrameId>,
    /// That frame's, so that no step has to find it again.
    descriptor: Cell<*const Descriptor>,
    saved: Cell<Saved>,
    /// How to release the latch; `None` if a guard keeps it.
    release: Cell<Option<Purpose>>,
}

impl Latched {
    #[inline(always)]
    pub(super) fn is_changed(&self) -> bool {
        self.saved.get() != Saved::Nothing
    }

    #[inline(always)]
    pub(super) fn descriptor(&self) -> &Descriptor {
        // SAFETY: it is in the segment, which the batch that owns `self` keeps mapped.
        unsafe { &*self.descriptor.get() }
    }
}

/// The room for it, made at attach so that a batch allocates nothing.
pub(crate) struct OpenBatch {
    pub(super) slot: OwnedSlot,
    pub(super) write_back: Rc<WriteBack>,
    pub(super) syncs: Rc<Syncs>,
    pools: Rc<Pools>,
    is_open: Cell<bool>,
    /// Whether the batch goes on in the backend's local segment, for its temporary relations.
    pub(super) has_local_part: Cell<bool>,
    /// Whether it may have changed a logged page.
    pub(super) may_be_logged: Cell<bool>,
    count: Cell<usize>,
    pages: Box<[Latched; MAX_HELD_PAGES]>,
}

impl OpenBatch {
    pub(super) fn new(slot: &OwnedSlot, storage: &Storage, pools: &Rc<Pools>) -> Self {
        let unused = |_| Latched {
            tag: Tag::NONE.into(),
            frame: FrameId(0).into(),
            descriptor: Cell::new(slot.descriptor(FrameId(0))),
            saved: Saved::Nothing.into(),
            release: None.into(),
        };
        Self {
            slot: slot.clone(),
            write_back: storage.write_back.clone(),
            syncs: storage.syncs.clone(),
            pools: pools.clone(),
            is_open: false.into(),
            has_local_part: false.into(),
            may_be_logged: false.into(),
            count: 0.into(),
            pages: Box::new(std::array::from_fn(unused)),
        }
    }

    #[inline(always)]
    pub(crate) fn ensure_closed(&self, action: &'static str) -> Result<()> {
        if self.is_open.get() { Err(Error::InsideBatch { action }) } else { Ok(()) }
    }

    #[inline(always)]
    pub(super) fn open(&self) -> Result<()> {
        self.ensure_closed("begin a batch").map(|()| self.is_open.set(true))
    }

    #[inline(always)]
    pub(super) fn pages(&self) -> &[Latched] {
        &self.pages[..self.count.get()]
    }

    /// The page `tag`, if the batch has latched it.
    #[inline(always)]
    pub(super) fn find(&self, tag: Tag) -> Option<&Latched> {
        self.pages().iter().rfind(|page| page.tag.get() == tag)
    }

    /// The room for one more page. Ask for it before taking the latch.
    #[inline(always)]
    pub(super) fn next_page(&self) -> Result<&Latched> {
        self.pages.get(self.count.get()).ok_or_else(Error::too_many_held)
    }

    /// Fills in what [`OpenBatch::next_page`] gave. `claim` is of this batch's slot.
    #[inline(always)]
    pub(super) fn add<'b>(
        &self,
        page: &'b Latched,
        tag: Tag,
        claim: &Claim<'_>,
        release: Option<Purpose>,
    ) -> &'b Latched {
        page.frame.set(claim.frame());
        page.descriptor.set(claim.descriptor());
        page.tag.set(tag);
        page.saved.set(Saved::Nothing);
        page.release.set(release);
        self.count.set(self.count.get() + 1);
        page
    }

    /// Saves `range` of a page of the batch, or all of it, and gives those bytes.
    #[inline(always)]
    pub(super) fn save(&self, page: &Latched, range: Option<Range<usize>>) -> Result<*mut [u8]> {
        let (segment, undo_log, frame) =
            (self.slot.segment(), self.slot.undo_log(), page.frame.get());
        let is_plain = page.descriptor().is_plain();
        let length =
            if is_plain { segment.page_size() } else { segment.bytes_in_page(page.tag.get()) };
        let range = range.unwrap_or(0..length);
        if range.start > range.end || range.end > length {
            let (start, end) = (range.start as u64, range.end as u64);
            return Err(Error::BytesOutOfRange { start, end, length: length as u64 });
        }
        let start = segment.page(frame).cast::<u8>().wrapping_add(range.start);
        let bytes = std::ptr::slice_from_raw_parts_mut(start, range.len());
        if page.saved.get() != Saved::Whole {
            if !is_plain && page.descriptor().needs_room() {
                // SAFETY: the batch holds the latch, and lends no bytes during a call of its own.
                let old = unsafe { &*segment.page(frame) };
                self.write_back.make_room(frame, old).map_err(|error| *error)?;
            }
            if !is_plain && page.descriptor().has(Flag::Logged) {
                self.may_be_logged.set(true);
            }
            if !undo_log.has_room(range.len(), self.count.get()) {
                return Err(Error::BatchTooLarge { pages: segment.geometry.batch_pages });
            }
            page.saved.set(if range.len() == segment.page_size() {
                Saved::Whole
            } else {
                Saved::Ranges
            });
            // SAFETY: the log is this backend's, the batch holds the latch until it has cleared the
            // log, and the range and the room were just checked.
            unsafe { undo_log.save(segment, frame, range) };
        }
        Ok(bytes)
    }

    pub(super) fn set_lsn(&self, lsn: u64) {
        for frame in
            self.pages().iter().filter(|page| page.is_changed()).map(|page| page.frame.get())
        {
            // SAFETY: the batch holds the latch, and `save` kept room for this record.
            unsafe { self.slot.undo_log().save_lsn(self.slot.segment(), frame) };
            self.slot.segment().extras[frame.index()].lsn.fetch_max(lsn, Relaxed);
            point(Point::CommitLsnSet);
        }
    }

    #[inline(always)]
    pub(super) fn commit(&self) {
        match self.pages() {
            // The commonest batch is compiled without its loops.
            [page] => self.commit_pages(std::slice::from_ref(page)),
            pages => self.commit_many_pages(pages),
        }
    }

    #[inline(never)]
    fn commit_many_pages(&self, pages: &[Latched]) {
        self.commit_pages(pages);
    }

    #[inline(always)]
    fn commit_pages(&self, pages: &[Latched]) {
        for page in pages {
            if page.is_changed() {
                self.slot.segment().mark_dirty(page.frame.get(), page.descriptor());
                point(Point::CommitMarkedDirty);
            }
        }
        self.slot.undo_log().clear();
        point(Point::CommitLogCleared);
        self.close(pages);
    }

    /// # Safety
    ///
    /// No reference to a page of the batch is in use.
    pub(super) unsafe fn roll_back(&self) {
        // SAFETY: the log is this backend's, and the caller vouches for the rest.
        unsafe { self.slot.undo_log().roll_back(self.slot.segment()) };
        self.close(self.pages());
    }

    /// A woken process may take this one's core at once, so nobody is woken, and no policy is
    /// locked, until every page is released.
    #[inline(always)]
    fn close(&self, pages: &[Latched]) {
        let mut wants_attention = 0;
        for page in pages {
            if page.release.get().is_some() {
                let descriptor = page.descriptor();
                self.slot.latches().release(page.frame.get(), descriptor);
                wants_attention |= descriptor.sleepers.load(Relaxed) | descriptor.release_cap();
            }
        }
        if wants_attention != 0 {
            self.announce_released();
        }
        self.count.set(0);
        self.is_open.set(false);
    }

    #[cold]
    fn announce_released(&self) {
        for (frame, purpose) in
            self.pages().iter().filter_map(|page| Some((page.frame.get(), page.release.get()?)))
        {
            let descriptor = self.slot.descriptor(frame);
            wake_sleepers(&descriptor.sleepers, &descriptor.state);
            self.pools.note_release(frame, descriptor, purpose);
        }
    }
}
