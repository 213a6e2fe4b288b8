//! Taking outdated pages of a loader relation out of the pool.
//!
//! A frame that somebody still reads goes to the free list all the same. Nobody gets a free frame
//! while it is held, so the reader keeps the old bytes and nobody waits for it.

use crate::page::Claim;
use crate::relation::Relation;
use crate::session::Session;
use crate::wait::Wait;
use crate::{Error, Result};
use pagepool_shmem::{ClaimKind, Denial, FrameId, Mode, RelationId, Tag};
use std::ops::{Range, RangeBounds};
use std::sync::atomic::Ordering::SeqCst;

impl Relation {
    /// Discards `blocks` of a loader relation, so that every later read has them made afresh, even
    /// if a loader is at work on them now.
    ///
    /// Share latches keep the old bytes and are not waited for. Pins are.
    pub fn invalidate(&self, blocks: impl RangeBounds<u32>) -> Result<()> {
        if self.fill().is_none() {
            let reason = "only a loader's pages can be invalidated";
            return Err(Error::InvalidRelation { name: self.name().into(), reason });
        }
        let (session, id, blocks) = (self.session(), self.id, self.clamp(blocks)?);
        session.outdate_loads(id, &blocks)?;
        for (tag, frame) in session.frames_of(id, blocks)? {
            if let Some(claim) = session.claim_unpinned_page(frame, tag)? {
                session.free_frame(claim)?;
            }
        }
        Ok(())
    }
}

impl Session {
    /// Changes some bytes of a loader's page, if it is in the pool, to what its source now has.
    pub(super) fn amend(&self, tag: Tag, range: Range<usize>, bytes: &[u8]) -> Result<()> {
        self.outdate_loads(tag.relation(), &(tag.block()..tag.block().saturating_add(1)))?;
        let Some(frame) = self.look_up(tag)? else { return Ok(()) };
        let Some(claim) = self.claim_unpinned_page(frame, tag)? else { return Ok(()) };
        let (latches, descriptor) = (self.latches(), claim.descriptor());
        if latches.holder(frame, descriptor.visitors(), Mode::ALL).is_some()
            || latches.own_holds(frame) > 0
        {
            return self.free_frame(claim);
        }
        // A death in between leaves no page, rather than half of one.
        descriptor.invalidate();
        std::sync::atomic::compiler_fence(SeqCst);
        // SAFETY: the frame is claimed, and nobody holds it.
        let page = unsafe { &mut *self.segment().page(frame) };
        page[range].copy_from_slice(bytes);
        descriptor.validate();
        Ok(())
    }

    /// Must come before the frames are looked for: see `copy_in`.
    fn outdate_loads(&self, id: RelationId, blocks: &Range<u32>) -> Result<()> {
        self.ensure_live()?;
        let run_pages = self.segment().relation(id).ok_or(Error::Dropped)?.run_pages.load(SeqCst);
        for (_, ticket) in self.tickets() {
            let (run, start) = (ticket.run(), ticket.run().block());
            if run.relation() == id
                && start < blocks.end
                && blocks.start < start.saturating_add(run_pages)
            {
                ticket.is_outdated.store(1, SeqCst);
            }
        }
        Ok(())
    }

    /// Claims and surveys `frame` once nobody has it pinned. `None` if it no longer has the page.
    fn claim_unpinned_page(&self, frame: FrameId, tag: Tag) -> Result<Option<Claim<'_>>> {
        let (latches, wait) = (self.latches(), &mut Wait::default());
        loop {
            let claim = match Claim::new(self, frame, ClaimKind::Evict) {
                Ok(claim) if claim.holds(tag) => claim,
                Err(Denial::Claimed(state)) if self.descriptor(frame).tag() == tag => {
                    self.pause_for_claim(wait, frame, state)?;
                    continue;
                }
                Err(Denial::Full) => return Err(Error::too_many_held()),
                _ => return Ok(None),
            };
            if latches.own_entry(frame, Mode::Pin).is_some() {
                return Err(Error::SelfDeadlock { what: self.describe_frame(frame) });
            }
            let Some(holder) = latches.holder(frame, latches.survey(frame), &[Mode::Pin]) else {
                return Ok(Some(claim));
            };
            drop(claim);
            self.pause_for_holder(wait, frame, holder)?;
        }
    }
}
