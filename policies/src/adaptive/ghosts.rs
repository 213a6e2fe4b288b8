//! The histories of evicted pages, in a set-associative table that may forget or confuse them.

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

use super::history::{History, MAX_AGE};
use crate::state::{Parts, size_of_part};

const GHOSTS_PER_FRAME: u64 = 5;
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

fn set_count(frames: u32) -> usize {
    (u64::from(frames) * GHOSTS_PER_FRAME / WAYS as u64).max(1) as usize
}

fn hash(value: u64) -> u64 {
    let value = value.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let value = (value ^ value >> 32).wrapping_mul(0xD6E8_FEB8_6659_FD93);
    value ^ value >> 32
}

impl<'s> Ghosts<'s> {
    pub(super) fn state_size(frames: u32) -> usize {
        size_of_part::<u32>(1) + size_of_part::<[Ghost; WAYS]>(set_count(frames))
    }

    #[inline]
    pub(super) fn open(parts: &mut Parts<'s>, frames: u32) -> Self {
        Self { hand: parts.one(), sets: parts.slice(set_count(frames)) }
    }

    /// Calls to `sweep` that visit every ghost once.
    pub(super) fn sweeps_per_round(&self) -> usize {
        self.sets.len()
    }

    fn set_and_tag(&mut self, page: u64) -> (&mut [Ghost; WAYS], u16) {
        let hash = hash(page);
        let index = ((hash >> 32) * self.sets.len() as u64) >> 32;
        (&mut self.sets[index as usize], (hash as u16).max(EMPTY + 1))
    }

    pub(super) fn take(&mut self, page: u64) -> Option<History> {
        let (set, tag) = self.set_and_tag(page);
        let ghost = set.iter_mut().find(|ghost| ghost.tag == tag)?;
        ghost.tag = EMPTY;
        Some(ghost.history)
    }

    /// In a full set `seed` picks the loser at random, so some ghosts live to every age.
    pub(super) fn insert(&mut self, page: u64, history: History, seed: u64) {
        let (set, tag) = self.set_and_tag(page);
        let empty = set.iter().rposition(|ghost| ghost.tag == EMPTY);
        set[empty.unwrap_or(hash(seed) as usize % WAYS)] = Ghost { tag, history };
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
