//! A backend's own part of the segment. Only the backend, or its reaper, writes to it.

use crate::atomic::Ordering::{Relaxed, SeqCst};
use crate::atomic::{
    AtomicU8, AtomicU32, AtomicU64, COUNTED_POOLS, FAR_ENTRIES, FAR_FLUSH_ENTRIES,
};
use crate::frame_set::{Entry, FrameSet};
use crate::ids::{FrameId, PoolId};

/// A way to hold a frame without claiming it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Keeps the page in its frame.
    Pin,
    /// Also keeps its bytes still.
    Share,
    /// A share latch for write-back. Policies do not see it as a pin, so background writes never
    /// change which victim is chosen.
    Flush,
}

impl Mode {
    /// What an evictor or a cleanup latch must wait for.
    pub const ALL: &[Mode] = &[Mode::Share, Mode::Pin, Mode::Flush];
    /// What a writer must wait for.
    pub const LATCHES: &[Mode] = &[Mode::Share, Mode::Flush];
    /// What a policy must pass over.
    pub const PINS: &[Mode] = &[Mode::Share, Mode::Pin];
}

/// A count with one writer, so that adding to it needs no atomic instruction.
#[derive(Default)]
#[repr(transparent)]
pub struct Counter(AtomicU64);

impl Counter {
    /// Adds `n`.
    #[inline]
    pub fn add(&self, n: u64) {
        self.0.store(self.0.load(Relaxed).wrapping_add(n), Relaxed);
    }

    pub(crate) fn reset(&self) {
        self.0.store(0, Relaxed);
    }

    /// The count.
    pub fn get(&self) -> u64 {
        self.0.load(SeqCst)
    }
}

/// What the occupants of one slot have done in one pool. Never reset, so totals survive deaths.
#[derive(Default)]
#[repr(C)]
pub struct PoolCounters {
    /// Pages loaded.
    pub reads: Counter,
    /// Pages pushed out by a load.
    pub evictions: Counter,
    /// Evictions that had to write the page first.
    pub dirty_evictions: Counter,
    /// Pages written to files.
    pub writes: Counter,
}

/// One backend's pins, latches, claims and counters.
#[repr(C, align(64))]
pub struct Slot {
    /// Zero while the slot is free, else the kind of its backend.
    pub kind: AtomicU32,
    /// For people only: no decision rests on it.
    pub pid: AtomicU32,
    /// Counts occupants.
    pub generation: AtomicU32,
    /// Not zero while it may hold claims that `claims` does not list, so its reaper checks every frame.
    pub has_unlisted_claims: AtomicU32,
    /// Bytes in the undo log. Storing zero is the commit, unless the batch is logged.
    pub undo_length: AtomicU64,
    /// The end of the record that it is committing; zero for none.
    pub redo_end: AtomicU64,
    /// Its bit in a visitors mask, or zero while accesses are recorded. So one test sends a hit the
    /// slow way for either reason.
    pub(crate) quick_bit: AtomicU64,
    /// It is waiting for a sync, which may take any time.
    pub is_syncing: AtomicU8,
    /// The relation whose file it is changing; zero for none.
    pub changing: AtomicU32,
    /// The tag of the page, or of a loader's run, that it is waiting for; zero for none.
    pub awaited: AtomicU64,
    /// The slot that it is waiting for, as a link; zero while it does not wait.
    pub awaited_holder: AtomicU32,
    /// Counts the runs that its occupants have made.
    pub runs_made: Counter,
    /// The origin of the pages that it is putting in frames, which nobody evicts meanwhile.
    pub making: AtomicU64,
    /// Its calls that had to sleep for another backend.
    pub waits: Counter,
    shares: FrameSet<[Entry; FAR_ENTRIES]>,
    pins: FrameSet<[Entry; FAR_ENTRIES]>,
    flushes: FrameSet<[Entry; FAR_FLUSH_ENTRIES]>,
    claims: FrameSet<[Entry; FAR_ENTRIES]>,
    /// Pages found, by pool. It has room for any byte as an index, so that a hit checks none.
    pub hits: [Counter; 2 * COUNTED_POOLS],
    /// By pool.
    pub counters: [PoolCounters; COUNTED_POOLS],
}

impl Default for Slot {
    fn default() -> Self {
        Self {
            kind: AtomicU32::default(),
            pid: AtomicU32::default(),
            generation: AtomicU32::default(),
            has_unlisted_claims: AtomicU32::default(),
            undo_length: AtomicU64::default(),
            redo_end: AtomicU64::default(),
            quick_bit: AtomicU64::default(),
            is_syncing: AtomicU8::default(),
            changing: AtomicU32::default(),
            awaited: AtomicU64::default(),
            awaited_holder: AtomicU32::default(),
            runs_made: Counter::default(),
            making: AtomicU64::default(),
            waits: Counter::default(),
            shares: FrameSet::default(),
            pins: FrameSet::default(),
            flushes: FrameSet::default(),
            claims: FrameSet::default(),
            hits: core::array::from_fn(|_| Counter::default()),
            counters: core::array::from_fn(|_| PoolCounters::default()),
        }
    }
}

impl Slot {
    #[inline(always)]
    pub(crate) fn set(&self, mode: Mode) -> &FrameSet {
        match mode {
            Mode::Pin => &self.pins,
            Mode::Share => &self.shares,
            Mode::Flush => &self.flushes,
        }
    }

    #[inline(always)]
    pub(crate) fn claims(&self) -> &FrameSet {
        &self.claims
    }

    /// Whether somebody is recording accesses.
    #[inline]
    pub fn is_traced(&self) -> bool {
        self.quick_bit.load(Relaxed) == 0
    }

    /// Counts a hit.
    #[inline(always)]
    pub fn count_hit(&self, pool: PoolId) {
        self.hits[usize::from(pool.0)].add(1);
    }

    /// Whether a backend, dead or alive, occupies the slot.
    pub fn is_taken(&self) -> bool {
        self.kind.load(SeqCst) != 0
    }

    /// Frames pinned or share-latched, each with the number of guards on it.
    pub fn pinned(&self) -> impl Iterator<Item = (FrameId, u32)> {
        self.set(Mode::Pin)
            .iter()
            .chain(self.set(Mode::Share).iter())
            .map(|(frame, entry)| (frame, entry.holds()))
    }

    /// Frames that the backend claims, or is trying to.
    pub fn claimed(&self) -> impl Iterator<Item = FrameId> {
        self.claims().iter().map(|(frame, _)| frame)
    }

    /// Frames that the backend is writing back.
    pub fn flushing(&self) -> impl Iterator<Item = FrameId> {
        self.set(Mode::Flush).iter().map(|(frame, _)| frame)
    }
}
