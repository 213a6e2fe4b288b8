//! Evicting pages on request.

use super::exclusive::Demand;
use crate::Result;
use crate::session::Session;
use crate::wait::{Patience, Wait};
use pagepool_shmem::{ClaimKind, Denial, FrameId, Tag};

impl Session {
    /// Writes the page `tag` back and frees its frame. `false` if it is not in the pool.
    pub(crate) fn evict(&self, tag: Tag) -> Result<bool> {
        self.ensure_live()?;
        let Some(frame) = self.look_up(tag)? else { return Ok(false) };
        Ok(self.evict_frame(tag, frame, Patience::Wait)?.is_ok())
    }

    /// Evicts those of `pages` that nobody holds, and says how many are left.
    pub(crate) fn evict_unused(&self, mut pages: Vec<(Tag, FrameId)>) -> Result<usize> {
        // Writing them together first takes fewer system calls, and blocks no reader.
        pages.sort_unstable();
        self.write_back(&pages, Patience::Try)?;
        pages.into_iter().try_fold(0, |left, (tag, frame)| {
            let outcome = self.evict_frame(tag, frame, Patience::Try)?;
            Ok(left + usize::from(matches!(outcome, Err(Denial::Claimed(_)))))
        })
    }

    fn evict_frame(
        &self,
        tag: Tag,
        frame: FrameId,
        patience: Patience,
    ) -> Result<Result<(), Denial>> {
        let demand = Demand { kind: ClaimKind::Evict, patience, own_pins: 0 };
        match self.claim_frame(frame, tag, demand, &mut Wait::default())? {
            Ok(claim) => self.write_claimed(frame).and_then(|()| self.free_frame(claim)).map(Ok),
            Err(refusal) => Ok(Err(refusal)),
        }
    }
}
