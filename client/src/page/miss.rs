//! The miss path. The backend that misses does the work, and holds only its claim during I/O.

use super::claim::Claim;
use crate::session::Session;
use crate::{Error, Result};
use pagepool_policies::Hint;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{FrameId, PoolId, Tag};
use std::sync::atomic::Ordering::SeqCst;

pub(crate) enum Found<'a> {
    /// A frame that had the tag a moment ago.
    Resident(FrameId),
    /// A frame that this backend has just filled, and that nobody else holds.
    Loaded(Claim<'a>),
}

/// Where a page may be loaded, and how long its relation is.
#[derive(Clone, Copy)]
struct Source {
    pool: PoolId,
    length: u64,
}

impl Session {
    pub(crate) fn find_or_load(&self, tag: Tag) -> Result<Found<'_>> {
        loop {
            self.ensure_live()?;
            if let Some(frame) = self.look_up(tag)? {
                return Ok(Found::Resident(frame));
            }
            if let Some(claim) = self.load(tag)? {
                return Ok(Found::Loaded(claim));
            }
        }
    }

    /// `None` if another backend got in the way, and the caller should look again.
    fn load(&self, tag: Tag) -> Result<Option<Claim<'_>>> {
        // 1. Check that the page exists, before anything is evicted for it.
        let Some(Source { pool, .. }) = self.source(tag)? else {
            drop(self.lock_relation(tag.relation())?);
            return Ok(None);
        };
        // 2. Get an empty frame: a free one, else the policy's victim.
        let Some(claim) = self.take_frame(pool, tag, Hint::Normal)? else { return Ok(None) };
        match self.fill(&claim, tag, pool) {
            Ok(true) => Ok(Some(claim)),
            Ok(false) => self.free_frame(claim).map(|()| None),
            Err(error) => {
                // The first error is the one to report, and the frame is collected later anyway.
                let _ = self.free_frame(claim);
                Err(error)
            }
        }
    }

    fn fill(&self, claim: &Claim<'_>, tag: Tag, pool: PoolId) -> Result<bool> {
        // 3. Enter it in the table, so that others who want the page wait for this one read.
        let segment = self.segment();
        let locked = self.lock_table(tag)?;
        if segment.table.find(tag).is_some() {
            return Ok(false);
        }
        segment.table.insert(claim.frame(), tag);
        drop(locked);

        // 4. Check again. From here on a truncate, drop or stop sees the frame and waits for it.
        let Some(source) = self.source(tag)?.filter(|source| source.pool == pool) else {
            return Ok(false);
        };

        // 5. Read.
        // SAFETY: the frame is claimed and invalid, so nobody holds it or will be admitted.
        let page = unsafe { &mut *segment.page(claim.frame()) };
        self.read_page(tag, source.length, page)?;
        point(Point::PageRead);
        claim.descriptor().validate();
        point(Point::PageValidated);
        self.counters(pool).reads.add(1);
        Ok(true)
    }

    /// `None` while a truncate or drop that covers the page is under way.
    fn source(&self, tag: Tag) -> Result<Option<Source>> {
        self.ensure_live()?;
        let Some(relation) = self.segment().relation(tag.relation()) else {
            return Err(Error::Dropped);
        };
        // In this order: a truncate sets the length before it lowers the fence.
        let is_fenced = relation.is_fenced(tag.block()) && tag.block() != u32::MAX;
        let (length, pool) =
            (relation.length.load(SeqCst), PoolId(relation.pool.load(SeqCst) as u8));
        if relation.id() != Some(tag.relation()) {
            Err(Error::Dropped)
        } else if is_fenced {
            Ok(None)
        } else if u64::from(tag.block()) * self.segment().page_size() as u64 >= length {
            Err(Error::BlockOutOfRange {
                relation: self.relation_label(tag.relation()),
                block: tag.block(),
            })
        } else {
            Ok(Some(Source { pool, length }))
        }
    }
}
