//! Stopping a segment without losing a commit.

use super::checkpoint::Checkpointer;
use crate::error::{Error, Result};
use crate::slots::{Claim, Wait};
use crate::storage::LogFiles;
use crate::sys::mapping::discard;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{ClaimKind, Denial, FrameId, Phase, RelationEntry};

impl Checkpointer {
    /// Flushes and retires the segment. If that fails, the segment serves on.
    pub fn shut_down(&self) -> Result<()> {
        let (header, me) = (self.slot.segment().header, self.slot.id());
        // 1. Refuse new changes. A writer checks after it claims, so one of us sees the other.
        header.begin_closing(me);
        point(Point::ClosingSet);
        // 2. Let the changes under way finish, and write everything.
        let log_files = self
            .await_writers()
            .and_then(|()| self.checkpoint())
            .and_then(|()| LogFiles::lock(&self.slot))
            .inspect_err(|_| _ = header.end_closing(me, Phase::Open))?;
        // 3. Make every access fail, so that nobody reads a page that the next daemon may change.
        if self.slot.is_interrupted() {
            header.end_closing(me, Phase::Open);
        }
        if !header.end_closing(me, Phase::Retired) {
            return Err(Error::Daemon { message: "the stop was called off".into() });
        }
        // If this fails, the next start finds a log with nothing to replay.
        let _ = log_files.empty();
        self.invalidate_frames();
        point(Point::FramesRetired);
        Ok(())
    }

    fn await_writers(&self) -> Result<()> {
        let wait = &mut Wait::default();
        for (frame, descriptor) in self.slot.segment().frames() {
            while let Some(state) =
                Some(descriptor.state()).filter(|state| state.writer().is_some())
            {
                self.slot.pause_for_claim(wait, frame, state)?;
            }
        }
        for id in self.slot.segment().used_relations().iter().filter_map(RelationEntry::id) {
            match self.locks.lock_relation(id) {
                Ok(_) | Err(Error::Dropped) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Guards that are held keep their bytes, since nothing is loaded any more. The memory of all
    /// other frames is given back, since an idle client may keep the segment mapped for ever.
    fn invalidate_frames(&self) {
        let (segment, wait) = (self.slot.segment(), &mut Wait::default());
        let frames = segment.frames().map(|(frame, _)| frame);
        let unheld = Vec::from_iter(frames.filter(|&frame| self.invalidate(frame, wait)));
        for run in unheld.chunk_by(|before, next| before.0 + 1 == next.0) {
            let bytes = run.len() * segment.page_size();
            // SAFETY: the frames are consecutive, nobody holds them, and nobody will be admitted.
            unsafe {
                discard(std::ptr::slice_from_raw_parts_mut(segment.page(run[0]).cast(), bytes))
            };
        }
    }

    /// Says whether nobody holds the frame.
    fn invalidate(&self, frame: FrameId, wait: &mut Wait) -> bool {
        let latches = self.slot.latches();
        loop {
            match Claim::new(&self.slot, frame, ClaimKind::Evict) {
                Ok(claim) => {
                    claim.descriptor().invalidate();
                    return latches.survey(frame) == 0 && latches.own_holds(frame) == 0;
                }
                Err(Denial::Claimed(state))
                    if self.slot.pause_for_claim(wait, frame, state).is_ok() => {}
                // A stopped loader. All is on disk by now, so that is no reason to fail.
                Err(_) => return false,
            }
        }
    }
}
