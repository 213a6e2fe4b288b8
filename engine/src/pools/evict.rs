//! Evicting pages on request, and cleaning those that will be evicted next.

use super::locking::Pools;
use crate::error::Result;
use crate::slots::{Claim, Demand, OwnedSlot, Patience, Wait};
use crate::storage::{DirtyPages, Storage, WriteBack};
use pagepool_shmem::{ClaimKind, Denial, FrameId, PoolId, RelationId, Tag};
use std::ops::Range;
use std::rc::Rc;

/// Frames that the background writer looks at for each page that it may write.
const LOOKAHEAD: u32 = 8;

/// Empties frames for which no miss is waiting.
pub struct Evictor {
    pub(super) slot: OwnedSlot,
    pub(super) write_back: Rc<WriteBack>,
    pub(super) pools: Rc<Pools>,
}

impl Evictor {
    pub(crate) fn new(storage: &Storage, pools: &Rc<Pools>) -> Self {
        Self {
            slot: pools.slot.clone(),
            write_back: storage.write_back.clone(),
            pools: pools.clone(),
        }
    }

    /// Writes the page `tag` back and frees its frame. `false` if it is not in the pool.
    pub fn evict(&self, tag: Tag) -> Result<bool> {
        self.slot.ensure_live()?;
        let Some(frame) = self.slot.look_up(tag)? else { return Ok(false) };
        Ok(self.evict_frame(tag, frame, Patience::Wait)?.is_ok())
    }

    /// Evicts those of `pages` that nobody holds, and says how many are left.
    pub(crate) fn evict_unused(&self, mut pages: Vec<(Tag, FrameId)>) -> Result<usize> {
        // Writing them together first takes fewer system calls, and blocks no reader.
        pages.sort_unstable();
        self.write_back.write_back(&pages, Patience::Try)?;
        pages.into_iter().try_fold(0, |left, (tag, frame)| {
            let outcome = self.evict_frame(tag, frame, Patience::Try)?;
            Ok(left + usize::from(matches!(outcome, Err(Denial::Claimed(_)))))
        })
    }

    /// Evicts those of `blocks` of a relation that nobody holds, and says how many are left.
    pub fn evict_blocks(&self, id: RelationId, blocks: Range<u32>) -> Result<usize> {
        self.evict_unused(self.slot.frames_of(id, blocks)?)
    }

    fn evict_frame(
        &self,
        tag: Tag,
        frame: FrameId,
        patience: Patience,
    ) -> Result<Result<(), Denial>> {
        let demand = Demand { kind: ClaimKind::Evict, patience, own_pins: 0 };
        match Claim::when_free(&self.slot, frame, tag, demand, &mut Wait::default())? {
            Ok(claim) => self
                .write_back
                .write_claimed(frame)
                .and_then(|()| self.pools.free_frame(claim))
                .map(Ok),
            Err(refusal) => Ok(Err(refusal)),
        }
    }

    /// Cleans the pages that `pool` will evict next, so that misses need not.
    pub fn trickle(&self, pool: PoolId, max_pages: u32) -> Result<u32> {
        self.slot.ensure_live()?;
        let lookahead = max_pages.saturating_mul(LOOKAHEAD);
        let mut pool = self.pools.lock_pool(pool, &mut Wait::default())?;
        // With this many free frames, no miss is about to evict.
        if pool.entry().free_frames() >= max_pages.min(pool.members().len() as u32) {
            return Ok(0);
        }
        let frames = pool
            .coldest(max_pages as usize, lookahead, |frame| self.slot.descriptor(frame).is_dirty());
        drop(pool);
        self.write_back.write_back(&DirtyPages(&self.slot).among(frames.into_iter()), Patience::Try)
    }
}
