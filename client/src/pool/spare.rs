//! The spare frames, which serve misses while a pool is full of pages that cannot be written.
//!
//! They are a small pool of their own, so its pages are found, held and evicted like any others.

use super::ring::Route;
use crate::Result;
use crate::page::Claim;
use crate::session::Session;
use crate::wait::Patience;
use pagepool_shmem::{PoolId, Tag};
use std::sync::atomic::Ordering::Relaxed;

/// A search of a whole pool in vain is repeated after one miss for every so many of its frames.
const FRAMES_PER_DIVERTED_MISS: u32 = 64;

impl Session {
    /// As [`Session::take_frame`], but a spare frame will do if no victim can be written.
    #[inline]
    pub(crate) fn take_frame_or_spare(
        &self,
        id: PoolId,
        tag: Tag,
        route: Option<&Route>,
        patience: Patience,
    ) -> Result<Option<Claim<'_>>> {
        let pool = &self.segment().pools[id.index()];
        let spare = || self.take_frame(PoolId::SPARE, tag, None, patience);
        let count_down = |left: u32| left.checked_sub(1).filter(|_| pool.free_frames() == 0);
        if pool.diverted_misses.fetch_update(Relaxed, Relaxed, count_down).is_ok()
            && let Ok(claim) = spare()
        {
            return Ok(claim);
        }
        match self.take_frame(id, tag, route, patience) {
            Err(error) if error.is_of_a_file() => {
                let misses = pool.frames.load(Relaxed) / FRAMES_PER_DIVERTED_MISS;
                pool.diverted_misses.store(misses, Relaxed);
                spare().map_err(|_| error)
            }
            taken => taken,
        }
    }
}
