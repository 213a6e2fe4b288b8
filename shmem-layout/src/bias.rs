//! Lets a reader skip its fence for as long as nobody claims the frames that it visits.
//!
//! The fence between publishing an entry and reading the state stops the processor from overlapping
//! one hit's cache misses with the next one's. A *biased* backend leaves it out. Before a claimer
//! scans such a backend's slot it revokes the bias, with a system call that makes every running
//! backend execute a fence. An entry published before that fence is visible to the scan, and a
//! reader that publishes after it sees the revocation and fences for itself.
//!
//! The call costs microseconds, so bias is earned by a run of hits that doubles each time.

use crate::atomic::AtomicU32;
use crate::atomic::Ordering::{Relaxed, SeqCst};

/// The word cycles through these in its low bits and counts the cycles in the rest, so that a slow
/// revoker cannot finish a later revocation.
const FENCED: u32 = 0;
const BIASED: u32 = 1;
const REVOKING: u32 = 2;
const STAGES: u32 = 4;

const LONGEST_RUN: u32 = 1 << 20;

/// Whether one backend fences. Only `word` is written by others.
#[derive(Default)]
#[repr(C)]
pub struct Bias {
    word: AtomicU32,
    /// Fenced hits still to go before the next bias; zero for never.
    countdown: AtomicU32,
    /// What `countdown` last started from.
    run: AtomicU32,
}

impl Bias {
    /// For a new occupant of the slot: starts fenced, and earns a bias after `hits`, if given.
    pub fn reset(&self, hits: Option<u32>) {
        let word = self.word.load(SeqCst);
        self.word.store((word - word % STAGES).wrapping_add(STAGES), SeqCst);
        self.run.store(hits.unwrap_or(0), Relaxed);
        self.countdown.store(hits.unwrap_or(0), Relaxed);
    }

    /// For the owner, after publishing an entry.
    #[inline(always)]
    pub(crate) fn is_biased(&self) -> bool {
        self.word.load(Relaxed) & BIASED != 0
    }

    /// For the owner: counts a hit that had to fence.
    #[inline(always)]
    pub(crate) fn count_fenced_hit(&self) {
        match self.countdown.load(Relaxed) {
            0 => {}
            1 => self.earn(),
            left => self.countdown.store(left - 1, Relaxed),
        }
    }

    #[cold]
    fn earn(&self) {
        let word = self.word.load(SeqCst);
        if word % STAGES == FENCED {
            self.word.store(word + BIASED, SeqCst);
        }
        let run = LONGEST_RUN.min(self.run.load(Relaxed) * 2);
        self.run.store(run, Relaxed);
        self.countdown.store(run, Relaxed);
    }

    /// For a claimer: makes every entry that the owner has published visible.
    #[inline]
    pub(crate) fn revoke(&self, fence_everybody: fn()) {
        let word = self.word.load(SeqCst);
        if word % STAGES != FENCED {
            let cycle = word - word % STAGES;
            let _ = self.word.compare_exchange(cycle + BIASED, cycle + REVOKING, SeqCst, SeqCst);
            // Repeated if another claimer is at it, since that one may be stopped or dead.
            fence_everybody();
            let _ = self.word.compare_exchange(
                cycle + REVOKING,
                cycle.wrapping_add(STAGES),
                SeqCst,
                SeqCst,
            );
        }
    }
}
