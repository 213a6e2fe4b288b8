//! The histories of evicted pages, in a set-associative table that may forget or confuse them.

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

use super::hash::{hash, index_below};
use super::history::{History, MAX_AGE};
use crate::policy::Frames;
use crate::state::{Parts, prefetch, size_of_part};

/// There is one set of this many ghosts for each frame.
const WAYS: usize = 4;
const EMPTY: u16 = 0;

#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
struct Ghost {
    tag: u16,
    history: History,
}

pub(super) struct Ghosts<'s> {
    hand: &'s mut u32,
    sets: &'s mut [[Ghost; WAYS]],
}

impl<'s> Ghosts<'s> {
    pub(super) fn state_size(frames: u32) -> usize {
        size_of_part::<u32>(1) + size_of_part::<[Ghost; WAYS]>(frames as usize)
    }

    #[inline]
    pub(super) fn open(parts: &mut Parts<'s>, frames: u32) -> Self {
        Self { hand: parts.one(), sets: parts.slice(frames as usize) }
    }

    #[inline]
    fn set_and_tag(&mut self, page: u64) -> (&mut [Ghost; WAYS], u16) {
        let hash = hash(page);
        (&mut self.sets[index_below(hash, self.sets.len())], (hash as u16).max(EMPTY + 1))
    }

    /// For a `take` or an `insert`.
    #[inline]
    pub(super) fn prefetch(&self, page: u64, frames: &impl Frames) {
        prefetch(&self.sets[index_below(hash(page), self.sets.len())], frames);
    }

    #[inline]
    pub(super) fn take(&mut self, page: u64) -> Option<History> {
        let (set, tag) = self.set_and_tag(page);
        let ghost = set.iter_mut().find(|ghost| ghost.tag == tag)?;
        ghost.tag = EMPTY;
        Some(ghost.history)
    }

    /// In a full set, the ghost with the least heat for its age makes way. Among equals `seed` picks.
    #[inline]
    pub(super) fn insert(&mut self, page: u64, history: History, lap: u16, seed: u64) {
        let (set, tag) = self.set_and_tag(page);
        let heats =
            set.each_ref().map(|it| (i32::from(it.history.heat) + 2) * i32::from(it.tag != EMPTY));
        let ages = set.each_ref().map(|it| i32::from(it.history.age(lap).unwrap_or(0)));
        let first = hash(seed) as usize % WAYS;
        let mut least = u32::MAX;
        for way in 0..WAYS {
            // Positive floats are in the order of their bits, which compare without a branch. The
            // last bits, in which no two merits differ alone, hold the way's turn.
            let merit = (heats[way] as f32 / (ages[way] + 32) as f32).to_bits();
            least = least.min(merit & !(WAYS as u32 - 1) | (way.wrapping_sub(first) % WAYS) as u32);
        }
        set[(first + least as usize) % WAYS] = Ghost { tag, history };
    }

    /// Drops the next set's expired ghosts, and shows `visit` the others with their ages.
    #[inline]
    pub(super) fn sweep(&mut self, lap: u16, mut visit: impl FnMut(History, u16)) {
        for ghost in &mut self.sets[*self.hand as usize] {
            match ghost.history.age(lap) {
                Some(MAX_AGE) => ghost.tag = EMPTY,
                Some(age) if ghost.tag != EMPTY => visit(ghost.history, age),
                _ => {}
            }
        }
        *self.hand =
            Some(*self.hand + 1).filter(|&next| next as usize != self.sets.len()).unwrap_or(0);
    }
}
