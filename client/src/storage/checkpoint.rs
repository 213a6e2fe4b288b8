//! Which pages get written when: checkpoints, syncs of one relation, and background writing.

use crate::relation::Access;
use crate::session::Session;
use crate::wait::{Patience, Wait};
use crate::{Error, Result};
use pagepool_shmem::{PoolId, RelationEntry, RelationId, Verdict};
use std::sync::atomic::Ordering::SeqCst;

/// Frames that the background writer looks at for each page that it may write.
const LOOKAHEAD: u32 = 8;

impl Session {
    /// Does all that it can even after a failure, so that one bad file puts no other at risk.
    pub(crate) fn checkpoint(&self) -> Result<()> {
        self.ensure_live()?;
        self.batch.ensure_closed("checkpoint")?;
        // The dead would count as having their relations open.
        self.cluster().reap_dead();
        let pages = self.dirty_pages(self.segment().frames().map(|(frame, _)| frame));
        let mut outcome = self.write_back(&pages, Patience::Wait).map(drop);
        for id in self.segment().used_relations().iter().filter_map(RelationEntry::id) {
            if self.is_out_of_reach_and_not_ours(id) {
                continue;
            }
            self.catch_up_on_times(
                id,
                if self.is_open(id) { Verdict::Doubtful } else { Verdict::Changed },
            );
            match self.relation_length(id).and_then(|_| self.sync_file(id)) {
                // A drop that is under way has taken the file away, and waiting for it shows that.
                Err(Error::FileReplaced { .. })
                    if matches!(self.lock_relation(id), Err(Error::Dropped)) => {}
                Err(Error::Dropped) => {}
                synced => outcome = outcome.and(synced),
            }
        }
        outcome = outcome.and(self.sync_legacy());
        self.close_idle_files();
        outcome.and(self.sync_directory()).and(self.ensure_live())
    }

    /// Whether the file cannot be opened any more, and this segment has nothing in it to sync.
    fn is_out_of_reach_and_not_ours(&self, id: RelationId) -> bool {
        let entry = &self.segment().relations[id.index()];
        entry.synced.load(SeqCst) < entry.inherited.load(SeqCst)
            && !entry.has_unsynced_changes()
            && !entry.has_sync_trouble()
            && self.file(id, Access::ReadOnly).is_err()
    }

    pub(crate) fn sync_relation(&self, id: RelationId) -> Result<()> {
        self.batch.ensure_closed("sync")?;
        if self.cluster().is_local() {
            return Ok(());
        }
        self.relation_length(id)?;
        self.write_back(&self.dirty_pages_of(id), Patience::Wait)?;
        self.review_dirty_map(id);
        let entry = self.segment().relation(id).ok_or(Error::Dropped)?;
        let is_untouched = || {
            let open = self.file(id, Access::ReadOnly);
            open.ok().is_none_or(|open| self.judge_times(id, &open.file) == Verdict::Same)
        };
        if !entry.has_loader() && !entry.has_unsynced_changes() && !is_untouched() {
            entry.inherit_changes();
        }
        self.sync_file(id)?;
        self.sync_directory()?;
        self.ensure_live()
    }

    /// Cleans the pages that `pool` will evict next, so that misses need not.
    pub(crate) fn trickle(&self, pool: PoolId, max_pages: u32) -> Result<u32> {
        self.ensure_live()?;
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
