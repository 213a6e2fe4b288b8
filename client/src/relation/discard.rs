//! Claiming all the pages at the end of a relation, to discard them.

use crate::session::Session;
use crate::wait::Wait;
use crate::{Error, Result};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{ClaimKind, FrameId, Mode, RelationEntry, RelationId, Tag};
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// A lookup in the page table costs about as much as a look at this many descriptors.
const LOOKUP_COST: usize = 16;

/// A fence against loads, and a claim on every frame behind it, which nobody else holds.
pub(super) struct Doomed<'a> {
    session: &'a Session,
    entry: &'a RelationEntry,
    frames: Vec<FrameId>,
}

impl Session {
    /// The frames tagged with `blocks` of a relation. The work grows with the smaller of the range
    /// and the pool.
    pub(crate) fn frames_of(
        &self,
        id: RelationId,
        blocks: Range<u32>,
    ) -> Result<Vec<(Tag, FrameId)>> {
        let segment = self.segment();
        if blocks.len() < segment.descriptors.len() / LOOKUP_COST {
            let found =
                |tag| self.look_up(tag).map(|frame| frame.map(|frame| (tag, frame))).transpose();
            return blocks.map(|block| Tag::new(id, block)).filter_map(found).collect();
        }
        let tagged = segment.frames().map(|(frame, descriptor)| (descriptor.tag(), frame));
        let mut frames: Vec<_> = tagged
            .filter(|(tag, _)| tag.relation() == id && blocks.contains(&tag.block()))
            .collect();
        frames.sort_unstable();
        Ok(frames)
    }
}

impl<'a> Doomed<'a> {
    /// For the holder of the relation's lock: claims the pages that have bytes from `start` on,
    /// waiting up to `patience` for each.
    pub(super) fn claim(
        session: &'a Session,
        id: RelationId,
        entry: &'a RelationEntry,
        start: u64,
        patience: Duration,
    ) -> Result<Self> {
        let (size, length) = (session.segment().page_size() as u64, entry.length.load(SeqCst));
        // A count, since a drop claims the pages of two forks.
        session.latches().slot().has_unlisted_claims.fetch_add(1, SeqCst);
        let mut doomed = Self { session, entry, frames: Vec::new() };
        if start >= length {
            return Ok(doomed);
        }
        let blocks = (start / size) as u32..length.div_ceil(size) as u32;
        entry.set_fence(Some(blocks.start));
        point(Point::FenceRaised);
        for (tag, frame) in session.frames_of(id, blocks)? {
            doomed.add(frame, tag, &mut Wait::at_most(patience))?;
        }
        Ok(doomed)
    }

    fn add(&mut self, frame: FrameId, tag: Tag, wait: &mut Wait) -> Result<()> {
        let (session, latches) = (self.session, self.session.latches());
        let is_there = || session.descriptor(frame).tag() == tag;
        while let Err(state) = latches.claim_unlisted(frame, ClaimKind::Discard) {
            if !is_there() {
                return Ok(());
            }
            session.pause_for_claim(wait, frame, state)?;
        }
        if !is_there() {
            session.release_claim(frame);
            return Ok(());
        }
        self.frames.push(frame);
        point(Point::DiscardClaimed);
        if latches.own_holds(frame) > 0 {
            return Err(Error::SelfDeadlock { what: session.describe_frame(frame) });
        }
        let holders = latches.survey(frame);
        while let Some(holder) = latches.holder(frame, holders, Mode::ALL) {
            session.pause_for_holder(wait, frame, holder)?;
        }
        Ok(())
    }

    pub(super) fn frames(&self) -> impl Iterator<Item = FrameId> {
        self.frames.iter().copied()
    }

    /// Discards every byte from `length` on.
    pub(super) fn cut(&self, length: u64) {
        for frame in self.frames() {
            // SAFETY: `add` claimed the frame and waited until nobody held it, ourselves included.
            unsafe { self.session.segment().cut(frame, length) };
            point(Point::FrameDiscarded);
        }
    }
}

impl Drop for Doomed<'_> {
    fn drop(&mut self) {
        let session = self.session;
        let mut can_free = true;
        for &frame in self.frames.iter().rev() {
            let descriptor = session.descriptor(frame);
            if !descriptor.state().is_valid() {
                // After one lock timeout the rest are left for a later miss to collect.
                can_free = can_free && session.free_claimed(frame).is_ok();
                if !can_free {
                    session.segment().pools[descriptor.pool().index()].has_strays.store(1, SeqCst);
                }
            }
            session.release_claim(frame);
        }
        session.latches().slot().has_unlisted_claims.fetch_sub(1, SeqCst);
        self.entry.set_fence(None);
    }
}
