//! Reading a range of pages in order, with few system calls.

use super::guard::{ShareGuard, waited};
use super::hit::Hits;
use super::relation_pages::RelationPages;
use super::route::{Route, Strategy};
use super::supply::Supply;
use crate::error::Result;
use crate::pools::Purpose;
use crate::slots::{Hold, Patience, Wait};
use pagepool_policies::Hint;
use pagepool_shmem::{FrameId, Mode, PoolId};
use std::ops::{Bound, Range, RangeBounds};
use std::sync::atomic::Ordering::Relaxed;

/// Bytes that one system call reads.
const RUN_BYTES: usize = 256 << 10;
/// A scan of a relation larger than this share of its pool takes a ring.
const LARGE_SHARE: u64 = 4;

/// The pages of a range, each with its block number and under a share latch.
/// See `Relation::scan`.
#[must_use = "a scan reads nothing until it is iterated"]
pub struct Scan<'r> {
    relation: &'r RelationPages,
    blocks: Range<u32>,
    supply: Supply,
    /// The frames that the next blocks were read into.
    ahead: std::vec::IntoIter<FrameId>,
}

impl RelationPages {
    /// Reads `blocks` in order, up to the relation's end as it is now.
    pub fn scan(&self, blocks: impl RangeBounds<u32>) -> Result<Scan<'_>> {
        let supply = match self.supply.route {
            Some(_) => self.supply.clone(),
            None if self.is_large(self.blocks()?) => {
                self.supply.by_route(Route::new(Strategy::BulkRead))
            }
            None => self.supply.by_route(Route::default()),
        };
        Ok(Scan {
            relation: self,
            blocks: self.clamp(blocks)?,
            supply,
            ahead: Vec::new().into_iter(),
        })
    }

    /// Loads those of `blocks` that are not resident, in runs, and says how many that was.
    pub fn prefetch(&self, blocks: impl RangeBounds<u32>) -> Result<u32> {
        let (mut blocks, route) = (self.clamp(blocks)?, Route::with_hint(Hint::Prefetch));
        let (route, mut loaded) = (self.supply.route.as_deref().unwrap_or(&route), 0);
        blocks.end = blocks.end.min(blocks.start.saturating_add(self.pool_frames()));
        if self.has_loader() {
            let mut absent = Vec::from_iter(blocks.filter(|&block| !self.is_resident(block)));
            for &block in absent.iter().filter(|&&block| !self.is_resident(block)) {
                drop(self.pin(block, Patience::Try)?);
            }
            absent.retain(|&block| self.is_resident(block));
            return Ok(absent.len() as u32);
        }
        while !blocks.is_empty() {
            let run = self.load_run(blocks.clone(), route)?.len() as u32;
            blocks.start += run.max(1);
            loaded += run;
        }
        Ok(loaded)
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

    fn load_run(&self, blocks: Range<u32>, route: &Route) -> Result<Vec<FrameId>> {
        let Hits { slot, pools, misses } = &self.pages().hits;
        let share = pools.bulk_share(route.pool(pools, self.pool()));
        let limit = blocks.len().min(share).min(RUN_BYTES / slot.page_size());
        misses.load_run(self.tag(blocks.start), limit, route)
    }
}

impl<'r> Scan<'r> {
    fn read(&mut self, block: u32) -> Result<ShareGuard<'r>> {
        let (hits, tag) = (&self.relation.pages().hits, self.relation.tag(block));
        if let Some(route) = &self.supply.route
            && self.ahead.len() == 0
            && !self.relation.has_loader()
            && !self.relation.is_resident(block)
        {
            self.ahead = self.relation.load_run(block..self.blocks.end, route)?.into_iter();
        }
        // The read that was counted for the page stands for this access, so it is no hit.
        let read_ahead = self.ahead.next().map(|frame| {
            Hold::take(&hits.slot, frame, tag, Mode::Share, Patience::Wait, &mut Wait::default())
        });
        let hold = match read_ahead.transpose()? {
            Some(Ok(hold)) => hold,
            _ => waited(hits.hold(tag, Mode::Share, Patience::Wait, &self.supply)?),
        };
        Ok(ShareGuard { hits, hold, purpose: Purpose::Access })
    }
}

impl<'r> Iterator for Scan<'r> {
    type Item = Result<(u32, ShareGuard<'r>)>;

    fn next(&mut self) -> Option<Self::Item> {
        let block = self.blocks.next()?;
        Some(self.read(block).map(|page| (block, page)))
    }
}

impl std::fmt::Debug for Scan<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Scan")
            .field("relation", self.relation)
            .field("blocks", &self.blocks)
            .finish()
    }
}
