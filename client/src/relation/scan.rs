//! Reading a range of pages in order, with few system calls.

use super::handle::Relation;
use crate::Result;
use crate::page::{Purpose, ShareGuard};
use crate::pool::{Route, Strategy};
use crate::wait::{Patience, Wait};
use pagepool_policies::Hint;
use pagepool_shmem::{FrameId, Mode, PoolId};
use std::ops::{Bound, Range, RangeBounds};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

/// Bytes that one system call reads.
const RUN_BYTES: usize = 256 << 10;
/// A scan of a relation larger than this share of its pool takes a ring.
const LARGE_SHARE: u64 = 4;

/// The pages of a range, each with its block number and under a share latch.
/// See [`Relation::scan`].
#[must_use = "a scan reads nothing until it is iterated"]
pub struct Scan<'r> {
    relation: &'r Relation,
    blocks: Range<u32>,
    route: Option<Rc<Route>>,
    /// The frames that the next blocks were read into.
    ahead: std::vec::IntoIter<FrameId>,
}

impl Relation {
    /// Reads `blocks` in order, up to the relation's end as it is now.
    ///
    /// Pages that are not resident are read in runs of up to 256 kB. If the relation is larger than
    /// a quarter of its pool and this handle has no strategy, the scan uses [`Strategy::BulkRead`].
    ///
    /// ```no_run
    /// # fn count(file: &pagepool::Relation) -> pagepool::Result<usize> {
    /// let mut zeros = 0;
    /// for page in file.scan(..)? {
    ///     let (_block, page) = page?;
    ///     zeros += page.iter().filter(|&&byte| byte == 0).count();
    /// }
    /// # Ok(zeros) }
    /// ```
    pub fn scan(&self, blocks: impl RangeBounds<u32>) -> Result<Scan<'_>> {
        let route = self.route.clone().or_else(|| {
            let is_large = self.blocks().is_ok_and(|blocks| self.is_large(blocks));
            Some(Rc::new(if is_large { Route::new(Strategy::BulkRead) } else { Route::default() }))
        });
        Ok(Scan {
            relation: self,
            blocks: self.clamp(blocks)?,
            route,
            ahead: Vec::new().into_iter(),
        })
    }

    /// Loads those of `blocks` that are not resident, in runs, and says how many that was. It gives
    /// up on a page rather than wait for a frame, and loads no more pages than the pool has frames.
    pub fn prefetch(&self, blocks: impl RangeBounds<u32>) -> Result<u32> {
        let (mut blocks, route) = (self.clamp(blocks)?, Route::with_hint(Hint::Prefetch));
        let (route, mut loaded) = (self.route.as_deref().unwrap_or(&route), 0);
        blocks.end = blocks.end.min(blocks.start.saturating_add(self.pool_frames()));
        if self.fill().is_some() {
            let mut absent = Vec::from_iter(blocks.filter(|&block| !self.is_resident(block)));
            for &block in absent.iter().filter(|&&block| !self.is_resident(block)) {
                drop(self.try_pin(block)?);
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

    /// Writes back and evicts those of its pages that nobody holds, and says how many were held.
    pub fn evict_all(&self) -> Result<u32> {
        let pages = self.session().frames_of(self.id, 0..self.blocks()?)?;
        Ok(self.session().evict_unused(pages)? as u32)
    }

    /// Whether `blocks` pages are so many for its pool that work on them should take a ring.
    pub(crate) fn is_large(&self, blocks: u32) -> bool {
        u64::from(blocks) * LARGE_SHARE > u64::from(self.pool_frames())
    }

    pub(crate) fn pool(&self) -> PoolId {
        self.session().home_of(&self.session().segment().relations[self.id.index()])
    }

    fn is_resident(&self, block: u32) -> bool {
        self.session().segment().table.probe(self.tag(block)).is_some()
    }

    fn pool_frames(&self) -> u32 {
        self.session().segment().pools[self.pool().index()].frames.load(Relaxed)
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
        let session = self.session();
        let share = session.bulk_share(session.pool_of_route(Some(route), self.pool()));
        let limit = blocks.len().min(share).min(RUN_BYTES / session.segment().page_size());
        session.load_run(self.tag(blocks.start), limit, route)
    }
}

impl<'r> Scan<'r> {
    fn read(&mut self, block: u32) -> Result<ShareGuard<'r>> {
        let (session, tag) = (self.relation.session(), self.relation.tag(block));
        if let Some(route) = &self.route
            && self.ahead.len() == 0
            && self.relation.fill().is_none()
            && !self.relation.is_resident(block)
        {
            self.ahead = self.relation.load_run(block..self.blocks.end, route)?.into_iter();
        }
        // The read that was counted for the page stands for this access, so it is no hit.
        let read_ahead = self.ahead.next().map(|frame| {
            session.hold_frame(frame, tag, Mode::Share, Patience::Wait, &mut Wait::default())
        });
        let hold = match read_ahead.transpose()? {
            Some(Ok(hold)) => hold,
            _ => {
                crate::page::waited(session.hold(tag, Mode::Share, Patience::Wait, &self.route)?)
            }
        };
        Ok(ShareGuard { session, hold, purpose: Purpose::Access })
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
