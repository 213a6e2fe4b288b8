//! Guards: each holds a page in one way until it is dropped.

use super::access::Pages;
use super::batch::PageBatch;
use super::hit::Hits;
use super::relation_pages::RelationPages;
use crate::error::{Error, Result};
use crate::slots::{Claim, Demand, Hold, OwnedSlot, Patience, Purpose, Wait};
use pagepool_shmem::{ClaimKind, Denial, Entry, FrameId, Mode, Origin};
use std::fmt;
use std::ops::Deref;

/// Keeps a page in its frame, without access to its bytes.
///
/// Latching through the pin skips the lookup and does not count as another use of the page.
#[must_use = "the pin is released when this is dropped"]
pub struct PinGuard<'r> {
    pub(crate) relation: &'r RelationPages,
    pub(crate) hold: Hold<'r>,
}

/// A share latch. It dereferences to the page, which nobody can change meanwhile.
///
/// The slice is always a whole page. Past the relation's end it is zeros.
#[must_use = "the latch is released when this is dropped"]
pub struct ShareGuard<'r> {
    pub(crate) hits: &'r Hits,
    pub(crate) hold: Hold<'r>,
}

/// An exclusive or cleanup latch. It dereferences to the page, which only its holder can change,
/// through [`ExclusiveGuard::update`] or `Batch::include`.
#[must_use = "the latch is released when this is dropped"]
pub struct ExclusiveGuard<'r> {
    pub(crate) pages: &'r Pages,
    pub(crate) claim: Claim<'r>,
    pub(crate) purpose: Purpose,
}

impl PinGuard<'_> {
    /// PostgreSQL's buffer number: from 1 for a shared frame, and from -1 down for a local one.
    pub fn buffer(&self) -> i32 {
        buffer_number(self.relation.slot(), self.frame())
    }

    /// The frame that holds the page, from 0.
    pub fn frame(&self) -> u32 {
        self.hold.frame.0
    }

    /// Takes a share latch on the page.
    #[inline(always)]
    pub fn share(&self) -> Result<ShareGuard<'_>> {
        self.shared(Patience::Wait).map(waited)
    }

    /// As [`PinGuard::share`], but `None` rather than a wait.
    #[inline]
    pub fn try_share(&self) -> Result<Option<ShareGuard<'_>>> {
        self.shared(Patience::Try)
    }

    /// Takes an exclusive latch on the page.
    pub fn exclusive(&self) -> Result<ExclusiveGuard<'_>> {
        self.claimed(ClaimKind::Write, Patience::Wait).map(waited)
    }

    /// As [`PinGuard::exclusive`], but `None` rather than a wait.
    pub fn try_exclusive(&self) -> Result<Option<ExclusiveGuard<'_>>> {
        self.claimed(ClaimKind::Write, Patience::Try)
    }

    /// Takes an exclusive latch once this is the page's only pin.
    pub fn cleanup(&self) -> Result<ExclusiveGuard<'_>> {
        self.claimed(ClaimKind::Cleanup, Patience::Wait).map(waited)
    }

    /// As [`PinGuard::cleanup`], but `None` rather than a wait.
    pub fn try_cleanup(&self) -> Result<Option<ExclusiveGuard<'_>>> {
        self.claimed(ClaimKind::Cleanup, Patience::Try)
    }

    #[inline(always)]
    fn shared(&self, patience: Patience) -> Result<Option<ShareGuard<'_>>> {
        let (hits, Hold { frame, descriptor, .. }) = (&self.relation.pages().hits, self.hold);
        let entry = match hits.slot.latches().share_pinned(frame, descriptor) {
            Some(entry) => Some(entry),
            None => share_slowly(&hits.slot, frame, patience).map_err(|error| *error)?,
        };
        let hold = entry.map(|entry| Hold { frame, descriptor, entry, purpose: Purpose::Quiet });
        Ok(hold.map(|hold| ShareGuard { hits, hold }))
    }

    fn claimed(&self, kind: ClaimKind, patience: Patience) -> Result<Option<ExclusiveGuard<'_>>> {
        self.relation.ensure_writable()?;
        let (slot, demand) = (self.relation.slot(), Demand { kind, patience, own_pins: 1 });
        let claimed = Claim::when_free(
            slot,
            self.hold.frame,
            self.hold.descriptor.tag(),
            demand,
            &mut Wait::default(),
        )?;
        slot.ensure_takes_changes()?;
        let pages = self.relation.pages();
        Ok(unless_refused(slot, claimed)?.map(|claim| ExclusiveGuard {
            pages,
            claim,
            purpose: Purpose::Quiet,
        }))
    }
}

/// Share-latches a frame that `slot` has pinned. It takes no guard, which would have to be in memory.
#[cold]
fn share_slowly(
    slot: &OwnedSlot,
    frame: FrameId,
    patience: Patience,
) -> Result<Option<&Entry>, Box<Error>> {
    let tag = slot.descriptor(frame).tag();
    let held = Hold::take(slot, frame, tag, Mode::Share, patience, &mut Wait::default())?;
    Ok(unless_refused(slot, held)?.map(|hold| hold.entry))
}

fn unless_refused<T>(slot: &OwnedSlot, outcome: Result<T, Denial>) -> Result<Option<T>> {
    match outcome {
        // Only a stop or a fork takes a page from under a pin.
        Err(Denial::Absent) => Err(slot.cluster().refusal()),
        outcome => Ok(outcome.ok()),
    }
}

fn buffer_number(slot: &OwnedSlot, frame: u32) -> i32 {
    let number = frame.cast_signed() + 1;
    if slot.cluster().is_local() { -number } else { number }
}

/// Unwraps the result of a call made with [`Patience::Wait`].
#[inline(always)]
pub fn waited<T>(outcome: Option<T>) -> T {
    outcome.expect("only a try form gives up without an error")
}

impl Drop for PinGuard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.relation.pages().hits.let_go(self.hold, Mode::Pin);
    }
}

impl ShareGuard<'_> {
    /// PostgreSQL's buffer number: from 1 for a shared frame, and from -1 down for a local one.
    pub fn buffer(&self) -> i32 {
        buffer_number(&self.hits.slot, self.frame())
    }

    /// The frame that holds the page, from 0.
    pub fn frame(&self) -> u32 {
        self.hold.frame.0
    }
}

impl ShareGuard<'_> {
    #[inline]
    pub(crate) fn origin(&self) -> Origin {
        self.hits.slot.segment().origin_of(self.hold.frame)
    }

    /// Makes a look at the page a use of it.
    #[inline]
    pub(crate) fn count_as_hit(&mut self) {
        self.hits.note_hit(self.hold.frame, self.hold.descriptor);
        self.hold.purpose = Purpose::Access;
    }
}

impl Deref for ShareGuard<'_> {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: the share latch keeps writers and loaders out for as long as `self` lives.
        unsafe { &*self.hits.slot.segment().page(self.hold.frame) }
    }
}

impl Drop for ShareGuard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.hits.let_go(self.hold, Mode::Share);
    }
}

impl ExclusiveGuard<'_> {
    /// PostgreSQL's buffer number: from 1 for a shared frame, and from -1 down for a local one.
    pub fn buffer(&self) -> i32 {
        buffer_number(self.claim.slot(), self.frame())
    }

    /// The frame that holds the page, from 0.
    pub fn frame(&self) -> u32 {
        self.claim.frame().0
    }

    /// Changes the page in a batch of its own, and keeps the latch. If `change` panics or the
    /// process dies, the page is as before. The slice is the one that `Batch::write` gives.
    pub fn update<T>(&mut self, change: impl FnOnce(&mut [u8]) -> T) -> Result<T> {
        let mut batch = PageBatch::begin(self.pages)?;
        let result = change(batch.write_borrowed(self)?);
        batch.commit()?;
        Ok(result)
    }
}

impl Deref for ExclusiveGuard<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the latch keeps others out, and changing the page takes `self` or `&mut self`.
        unsafe { &*self.claim.slot().segment().page(self.claim.frame()) }
    }
}

impl Drop for ExclusiveGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.pages.hits.pools.note_release(
            self.claim.frame(),
            self.claim.descriptor(),
            self.purpose,
        );
    }
}

macro_rules! debug_as_frame {
    ($($guard:ident),*) => {$(
        impl fmt::Debug for $guard<'_> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($guard)).field("frame", &self.frame()).finish()
            }
        }
    )*};
}
debug_as_frame!(PinGuard, ShareGuard, ExclusiveGuard);
