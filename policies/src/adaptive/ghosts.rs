//! The histories of evicted pages, in a set-associative table that may forget or confuse them.

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

use super::hash::{hash, index_below};
use super::history::{History, MAX_AGE};
use crate::state::{Parts, size_of_part};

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

    /// Calls to `sweep` that visit every ghost once.
    pub(super) fn sweeps_per_round(&self) -> usize {
        self.sets.len()
    }

    fn set_and_tag(&mut self, page: u64) -> (&mut [Ghost; WAYS], u16) {
        let hash = hash(page);
        (&mut self.sets[index_below(hash, self.sets.len())], (hash as u16).max(EMPTY + 1))
    }

    pub(super) fn take(&mut self, page: u64) -> Option<History> {
        let (set, tag) = self.set_and_tag(page);
        let ghost = set.iter_mut().find(|ghost| ghost.tag == tag)?;
        ghost.tag = EMPTY;
        Some(ghost.history)
    }

    /// In a full set, the ghost with the least heat for its age makes way. Among equals `seed` picks.
    pub(super) fn insert(&mut self, page: u64, history: History, lap: u16, seed: u64) {
        let (set, tag) = self.set_and_tag(page);
        let merits = set.map(|ghost| match ghost.tag {
            EMPTY => 0.0,
            _ => {
                (f32::from(ghost.history.heat) + 2.0)
                    / (f32::from(ghost.history.age(lap).unwrap_or(0)) + 32.0)
            }
        });
        let lesser = |best: usize, way: usize| if merits[way] < merits[best] { way } else { best };
        set[(0..WAYS).fold(hash(seed) as usize % WAYS, lesser)] = Ghost { tag, history };
    }

    /// Drops the next set's expired ghosts, and shows `visit` the others with their ages.
    pub(super) fn sweep(&mut self, lap: u16, mut visit: impl FnMut(History, u16)) {
        for ghost in &mut self.sets[*self.hand as usize] {
            match ghost.history.age(lap) {
                Some(MAX_AGE) => ghost.tag = EMPTY,
                Some(age) if ghost.tag != EMPTY => visit(ghost.history, age),
                _ => {}
            }
        }
        *self.hand = (*self.hand + 1) % self.sets.len() as u32;
    }
}
