//! Loading pages before they are asked for.

use super::bulk::Bulk;
use super::guard::{PinGuard, ShareGuard, waited};
use super::hit::Hits;
use super::relation_pages::RelationPages;
use super::route::Route;
use super::supply::Supply;
use super::window::Wanted;
use crate::error::Result;
use crate::slots::{Hold, Patience, Purpose};
use crate::storage::burst_pages;
use pagepool_policies::Hint;
use pagepool_shmem::limits::MAX_HELD_PAGES;
use pagepool_shmem::{Mode, PoolId};
use std::collections::{BTreeSet, VecDeque};
use std::ops::{Bound, Range, RangeBounds};
use std::sync::atomic::Ordering::Relaxed;

/// A scan of a relation larger than this share of its pool takes a ring.
const LARGE_SHARE: u64 = 4;

/// A relation with the way that a scan's or stream's misses take.
#[derive(Clone, Copy)]
pub struct Ahead<'r, 's> {
    pub(super) relation: &'r RelationPages,
    pub(super) supply: &'s Supply,
}

impl<'r> Ahead<'r, '_> {
    /// How many blocks to load together, if `block` is the first.
    #[inline]
    pub fn window_from(&self, block: u32) -> usize {
        if self.relation.has_loader() || self.relation.is_resident(block) {
            return 1;
        }
        self.relation.burst_pages(self.supply.route.as_deref())
    }

    /// Loads `blocks`, which are in order, and says which were absent. If that fails, the miss on the
    /// page at fault says why.
    pub fn load(&self, blocks: &[u32]) -> Vec<u32> {
        self.relation.load_ahead(blocks, self.supply.route.as_deref()).unwrap_or_default()
    }

    /// Share-latches a page. If it was loaded for this access, that has been counted, so it is no hit.
    #[inline]
    pub fn share(&self, wanted: Wanted) -> Result<ShareGuard<'r>> {
        let (hits, tag) = (&self.relation.pages().hits, self.relation.tag(wanted.block));
        let guard = |hold| ShareGuard { hits, hold: Hold { purpose: Purpose::Access, ..hold } };
        if wanted.was_loaded
            && let Some(hold) = hits.hold_uncounted(tag, Mode::Share)
        {
            return Ok(guard(hold));
        }
        Ok(guard(waited(hits.hold(tag, Mode::Share, Patience::Wait, self.supply)?)))
    }
}

impl RelationPages {
    /// The steps of a stream, for a caller that keeps the window itself.
    pub fn ahead(&self) -> Ahead<'_, '_> {
        Ahead { relation: self, supply: &self.supply }
    }

    /// Loads those of `blocks` that are not resident, in runs, and says how many that was.
    pub fn prefetch(&self, blocks: impl RangeBounds<u32>) -> Result<u32> {
        self.prefetch_sorted(self.clamp(blocks)?.take(self.pool_frames() as usize).collect())
    }

    /// The same for a list in any order.
    pub fn prefetch_blocks(&self, blocks: impl IntoIterator<Item = u32>) -> Result<u32> {
        let (end, most, mut sorted) = (self.blocks()?, self.pool_frames(), BTreeSet::new());
        for block in blocks.into_iter().filter(|&block| block < end) {
            sorted.insert(block);
            if sorted.len() >= most as usize {
                break;
            }
        }
        self.prefetch_sorted(sorted.into_iter().collect())
    }

    fn prefetch_sorted(&self, mut blocks: Vec<u32>) -> Result<u32> {
        blocks.retain(|&block| !self.is_resident(block));
        if self.has_loader() {
            for &block in blocks.iter().filter(|&&block| !self.is_resident(block)) {
                drop(self.pin(block, Patience::Try)?);
            }
            return Ok(blocks.into_iter().filter(|&block| self.is_resident(block)).count() as u32);
        }
        let route = Route::with_hint(Hint::Prefetch);
        let route = Some(self.supply.route.as_deref().unwrap_or(&route));
        let (mut rest, mut count) = (&blocks[..], 0);
        // Nobody has used them yet, so a policy would often take one as the victim for a later one.
        let (mut kept, most_kept) =
            (VecDeque::new(), (self.pool_frames() as usize / 2).min(MAX_HELD_PAGES / 2));
        while let [first, ..] = rest {
            let loaded =
                self.load_ahead(&rest[..rest.len().min(self.burst_pages(route))], route)?;
            rest = &rest[rest.partition_point(|block| block <= loaded.last().unwrap_or(first))..];
            count += loaded.len() as u32;
            if self.supply.route.is_none() && !rest.is_empty() {
                kept.extend(loaded.into_iter().filter_map(|block| self.keep(block)));
                kept.drain(..kept.len().saturating_sub(most_kept));
            }
        }
        Ok(count)
    }

    /// Whether `blocks` pages are so many for its pool that work on them should take a ring.
    pub fn is_large(&self, blocks: u32) -> bool {
        u64::from(blocks) * LARGE_SHARE > u64::from(self.pool_frames())
    }

    /// The pool that its pages go to.
    pub fn pool(&self) -> PoolId {
        let segment = self.slot().segment();
        segment.home_of(&segment.relations[self.id().index()])
    }

    #[inline]
    fn is_resident(&self, block: u32) -> bool {
        self.slot().segment().table.probe(self.tag(block)).is_some()
    }

    fn pool_frames(&self) -> u32 {
        self.slot().segment().pools[self.pool().index()].frames.load(Relaxed)
    }

    pub(crate) fn clamp(&self, blocks: impl RangeBounds<u32>) -> Result<Range<u32>> {
        let start = match blocks.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match blocks.end_bound() {
            Bound::Included(&last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => u32::MAX,
        };
        Ok(start..end.min(self.blocks()?))
    }

    fn keep(&self, block: u32) -> Option<PinGuard<'_>> {
        let hold = self.pages().hits.hold_uncounted(self.tag(block), Mode::Pin)?;
        Some(PinGuard { relation: self, hold })
    }

    fn burst_pages(&self, route: Option<&Route>) -> usize {
        let Hits { slot, pools, .. } = &self.pages().hits;
        let pool = route.map_or(self.pool(), |route| route.pool(pools, self.pool()));
        pools.bulk_share(pool).min(burst_pages(slot))
    }

    fn load_ahead(&self, blocks: &[u32], route: Option<&Route>) -> Result<Vec<u32>> {
        let is_absent = |block: &&u32| !self.is_resident(**block);
        let tags = Vec::from_iter(blocks.iter().filter(is_absent).map(|&block| self.tag(block)));
        let loaded = Bulk(&self.pages().hits.misses).load(&tags, route)?;
        Ok(loaded.into_iter().map(|tag| tag.block()).collect())
    }
}
