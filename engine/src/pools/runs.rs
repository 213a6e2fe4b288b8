//! Taking the pages of a run out together. One that has lost a page has to be made again whole, so its
//! other pages would only keep their frames from runs that are complete.

use super::locking::Pools;
use crate::slots::{Claim, TableLock, Wait};
use pagepool_shmem::limits::MAX_BURST_PAGES;
use pagepool_shmem::{ClaimKind, FrameId, Mode, Origin, Tag};
use std::sync::atomic::Ordering::SeqCst;

/// Why pages go.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Departure {
    /// For room, so the policy keeps their history.
    Evicted,
    /// They are outdated.
    Dropped,
}

/// Frees the frames of runs. It never waits for a frame: a page that is passed over ages out.
#[derive(Clone, Copy)]
pub(crate) struct Runs<'p>(pub(crate) &'p Pools);

impl<'p> Runs<'p> {
    /// Frees the other pages of the run that the page `tag` is in, or was in until now.
    pub(crate) fn free_rest(self, tag: Tag, origin: Origin, departure: Departure) {
        let segment = self.0.slot.segment();
        let page_of_run = |block: u32| {
            let tag = Tag::new(tag.relation(), block);
            let (frame, _) = segment.table.probe(tag)?;
            (segment.origin_of(frame) == origin).then_some((tag, frame))
        };
        let before = (0..tag.block()).rev().map_while(page_of_run);
        let after = (tag.block()..u32::MAX).skip(1).map_while(page_of_run);
        let pages = Vec::from_iter(before.chain(after));
        for pages in pages.chunks(MAX_BURST_PAGES) {
            let claim = |&(tag, frame): &(Tag, FrameId)| {
                self.claim_unpinned(tag, frame).filter(|_| segment.origin_of(frame) == origin)
            };
            self.free(pages.iter().filter_map(claim).collect(), departure);
        }
    }

    /// Claims `frame` if it has the page `tag` and nobody has pinned it. Share latches do not count: a
    /// frame may go to the free list while they last, since nobody gets a free frame that is held.
    pub(crate) fn claim_unpinned(self, tag: Tag, frame: FrameId) -> Option<Claim<'p>> {
        let latches = self.0.slot.latches();
        let claim = Claim::new(&self.0.slot, frame, ClaimKind::Evict).ok()?;
        let is_free = claim.holds(tag)
            && latches.holder(frame, latches.survey(frame), &[Mode::Pin]).is_none()
            && latches.own_entry(frame, Mode::Pin).is_none();
        is_free.then_some(claim)
    }

    /// Frees frames whose pages have no file.
    pub(crate) fn free(self, claims: Vec<Claim<'p>>, departure: Departure) {
        let (pools, mut lock) = (self.0, TableLock::new(&self.0.slot));
        let untag = |claim: Claim<'p>| {
            let tag = claim.descriptor().tag();
            pools.untag_under(&mut lock, claim.frame()).ok().map(|()| (tag, claim))
        };
        let emptied = Vec::from_iter(claims.into_iter().map_while(untag));
        drop(lock);
        let mut emptied = emptied.into_iter().peekable();
        while let Some(id) = emptied.peek().map(|(_, claim)| claim.descriptor().pool()) {
            let mut pool = pools.lock_pool(id, &mut Wait::default());
            while let Some((tag, claim)) = emptied.next_if(|it| it.1.descriptor().pool() == id) {
                match (&mut pool, departure) {
                    (Ok(pool), Departure::Evicted) => pool.free_evicted(claim.frame(), tag),
                    (Ok(pool), Departure::Dropped) => pool.free(claim.frame()),
                    (Err(_), _) => {
                        pools.slot.segment().pools[id.index()].has_strays.store(1, SeqCst)
                    }
                }
                pools.slot.counters(id).evictions.add((departure == Departure::Evicted).into());
            }
        }
    }
}
