//! All-or-nothing changes. The state is the session's, so that a `Batch` fits in a register.

use super::guard::ExclusiveGuard;
use crate::relation::Relation;
use crate::session::Session;
use crate::{Error, Result};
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
pub struct Batch<'b> {
    session: &'b Session,
}

impl Session {
    /// Opens the batch in the local session too, if that is `wanted`.
    #[cold]
    fn open_local_part(&self, wanted: &Session) -> Result<()> {
        let local = self
            .temporaries
            .local()
            .filter(|&local| std::ptr::eq(local, wanted))
            .ok_or(Error::WrongBackend)?;
        if !self.batch.has_local_part.get() {
            local.batch.open()?;
            self.batch.has_local_part.set(true);
        }
        Ok(())
    }

    #[inline(always)]
    fn take_local_part(&self) -> Option<&Session> {
        self.batch
            .has_local_part
            .get()
            .then(|| self.batch.has_local_part.set(false))
            .and_then(|()| self.temporaries.local())
    }

    #[cold]
    fn commit_local_part(&self) {
        self.commit_batch();
    }
}

impl<'b> Batch<'b> {
    #[inline(always)]
    pub(crate) fn begin(session: &'b Session) -> Result<Self> {
        session.batch.open().map(|()| Self { session })
    }

    /// Latches a page and gives its bytes, with this batch's changes so far.
    #[inline]
    pub fn read(&mut self, relation: &Relation, block: u32) -> Result<&[u8]> {
        let session = self.join(relation.session())?;
        let frame = session.latch_for_batch(relation, block, 0)?.frame.get();
        // SAFETY: the batch holds the latch, and changing the page needs `&mut self` again.
        Ok(unsafe { &*session.segment().page(frame) })
    }

    /// Gives a whole page to change. This copies the page once, so prefer [`Batch::write_range`]
    /// for a few bytes. For a relation that ends inside the page, the slice ends there too.
    #[inline]
    pub fn write(&mut self, relation: &Relation, block: u32) -> Result<&mut [u8]> {
        let session = self.join(relation.session())?;
        let bytes = session.save(session.latch_for_batch(relation, block, 0)?, None)?;
        Ok(self.lend(bytes))
    }

    /// Gives some bytes of a page to change.
    #[inline(always)]
    pub fn write_range(
        &mut self,
        relation: &Relation,
        block: u32,
        range: Range<usize>,
    ) -> Result<&mut [u8]> {
        let session = self.join(relation.session())?;
        let bytes =
            session.save(session.latch_for_batch(relation, block, range.start)?, Some(range))?;
        Ok(self.lend(bytes))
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
        let (session, mut rest) = (relation.session(), bytes);
        for (block, range) in relation.pieces(offset..end) {
            let frame = session.latch_for_batch(relation, block, 0)?.frame.get();
            let (piece, later) = rest.split_at(range.len());
            self.lend(session.segment().page(frame))[range].copy_from_slice(piece);
            rest = later;
        }
        Ok(())
    }

    /// Takes over a latch, so that the batch can change that page. This is how a cleanup latch, or
    /// one from a try form, joins a batch.
    pub fn include(&mut self, guard: ExclusiveGuard<'_>) -> Result<()> {
        let (session, frame) = (self.join(guard.claim.session())?, guard.claim.frame());
        let page = session.batch.next_page()?;
        session.batch.add(page, guard.claim.descriptor().tag(), frame, Some(guard.purpose));
        std::mem::forget(guard);
        Ok(())
    }

    /// Makes the changes visible, for good: they outlive this process from here on, and a power
    /// cut after the next checkpoint or sync.
    #[inline(always)]
    pub fn commit(self) -> Result<()> {
        self.session.ensure_live()?;
        let session = std::mem::ManuallyDrop::new(self).session;
        session.commit_batch();
        if let Some(local) = session.take_local_part() {
            local.commit_local_part();
        }
        Ok(())
    }

    /// Commits under the write-ahead rule: no changed page is written to its file until the log is
    /// flushed up to `lsn`. See [`Backend::log_flushed`](crate::Backend::log_flushed).
    pub fn commit_at(self, lsn: u64) -> Result<()> {
        self.session.set_batch_lsn(lsn);
        self.commit()
    }

    /// For [`ExclusiveGuard::update`], which ends this new batch before it uses `guard` again.
    pub(super) fn write_borrowed(&mut self, guard: &mut ExclusiveGuard<'_>) -> Result<&mut [u8]> {
        self.session.ensure_live()?;
        let (batch, claim) = (&self.session.batch, &guard.claim);
        let page = batch.add(batch.next_page()?, claim.descriptor().tag(), claim.frame(), None);
        let bytes = self.session.save(page, None)?;
        Ok(self.lend(bytes))
    }

    /// Makes sure that the batch is open in `session`, which is this backend's shared or local one.
    #[inline(always)]
    fn join<'s>(&mut self, session: &'s Session) -> Result<&'s Session> {
        if !std::ptr::eq(session, self.session) {
            self.session.open_local_part(session)?;
        }
        Ok(session)
    }

    /// `bytes` are in a page of this batch, and what the caller will change of them is saved.
    #[inline(always)]
    fn lend(&mut self, bytes: *mut [u8]) -> &mut [u8] {
        // SAFETY: the latch keeps others out, and `&mut self` rules out another reference from here.
        unsafe { &mut *bytes }
    }
}

impl Drop for Batch<'_> {
    #[inline]
    fn drop(&mut self) {
        #[cold]
        fn roll_back(session: &Session) {
            for part in [session].into_iter().chain(session.take_local_part()) {
                // SAFETY: every reference to the batch's pages borrowed the batch, which is gone.
                unsafe { part.roll_back_batch() };
            }
        }
        roll_back(self.session);
    }
}

impl fmt::Debug for Batch<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch").field("pages", &self.session.batch.pages().len()).finish()
    }
}
