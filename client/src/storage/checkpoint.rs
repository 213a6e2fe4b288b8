//! Which pages get written when: checkpoints, syncs of one relation, and background writing.

use crate::session::Session;
use crate::wait::{Patience, Wait};
use crate::{Error, Result};
use pagepool_shmem::{FrameId, PoolId, RelationEntry, RelationId, Tag};

/// Frames that the background writer looks at for each page that it may write.
const LOOKAHEAD: u32 = 8;

impl Session {
    /// The dirty pages among `frames`, in file order.
    fn dirty_pages(&self, frames: impl Iterator<Item = FrameId>) -> Vec<(Tag, FrameId)> {
        let dirty = frames.filter(|&frame| self.descriptor(frame).is_dirty());
        let mut pages: Vec<_> = dirty.map(|frame| (self.descriptor(frame).tag(), frame)).collect();
        pages.sort_unstable();
        pages
    }

    /// Does all that it can even after a failure, so that one bad file puts no other at risk.
    pub(crate) fn checkpoint(&self) -> Result<()> {
        self.ensure_live()?;
        self.batch.ensure_closed("checkpoint")?;
        let pages = self.dirty_pages(self.segment().frames().map(|(frame, _)| frame));
        let mut outcome = Ok(());
        for pages in pages.chunk_by(|a, b| a.0.relation() == b.0.relation()) {
            let has_waited =
                matches!(outcome, Err(Error::LockTimeout { .. } | Error::LogNotFlushed { .. }));
            let patience = if has_waited { Patience::Try } else { Patience::Wait };
            outcome = outcome.and(self.write_back(pages, patience).map(drop));
        }
        for id in self.segment().used_relations().iter().filter_map(RelationEntry::id) {
            match self.relation_length(id).and_then(|_| self.sync_file(id)) {
                // A drop that is under way has taken the file away, and waiting for it shows that.
                Err(Error::FileReplaced { .. })
                    if matches!(self.lock_relation(id), Err(Error::Dropped)) => {}
                Err(Error::Dropped) => {}
                synced => outcome = outcome.and(synced),
            }
        }
        self.close_dropped_files();
        outcome.and(self.sync_directory()).and(self.ensure_live())
    }

    pub(crate) fn sync_relation(&self, id: RelationId) -> Result<()> {
        self.batch.ensure_closed("sync")?;
        if self.cluster().is_local() {
            return Ok(());
        }
        let mut pages = self.frames_of(id, 0..self.relation_blocks(id)?)?;
        pages.retain(|&(_, frame)| self.descriptor(frame).is_dirty());
        self.write_back(&pages, Patience::Wait)?;
        self.sync_file(id)?;
        self.sync_directory()?;
        self.ensure_live()
    }

    /// Cleans the pages that `pool` will evict next, so that misses need not.
    pub(crate) fn trickle(&self, pool: PoolId, max_pages: u32) -> Result<u32> {
        self.ensure_live()?;
        self.close_dropped_files();
        let lookahead = max_pages.saturating_mul(LOOKAHEAD);
        let mut pool = self.lock_pool(pool, &mut Wait::default())?;
        // With this many free frames, no miss is about to evict.
        if pool.entry().free_frames() >= max_pages.min(pool.members().len() as u32) {
            return Ok(0);
        }
        let frames =
            pool.coldest(max_pages as usize, lookahead, |frame| self.descriptor(frame).is_dirty());
        drop(pool);
        self.write_back(&self.dirty_pages(frames.into_iter()), Patience::Try)
    }
}
