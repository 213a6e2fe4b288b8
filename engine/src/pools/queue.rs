//! A queue with many writers, who never wait, and one reader.
//!
//! A writer takes the next place and then fills it. One that dies or stops in between leaves a hole,
//! which the reader gives up on after a while.

use crate::sys::system_v::SharedWords;
use pagepool_shmem::limits::MAX_BACKENDS;
use pagepool_shmem::{Tag, Tap};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The first words, each on a cache line of its own.
const TOKEN: usize = 0;
const TAKEN: usize = 8;
const READ: usize = 16;
const HEADER: usize = 24;
/// Places that stay free, since every writer may find room at the same moment.
const MARGIN: u64 = 2 * *MAX_BACKENDS.end() as u64;

/// The records of one recording.
pub struct Queue {
    memory: SharedWords,
    /// A power of two.
    places: u64,
}

impl Queue {
    /// Makes a queue with room for about `records`, which backends know by `token`.
    pub fn create(records: usize, token: u64) -> nix::Result<Self> {
        let places = records.max(2 * MARGIN as usize).next_power_of_two();
        let memory = SharedWords::create(HEADER + 2 * places)?;
        // Now, so that no backend has to wait for the kernel to find memory.
        memory.words().iter().step_by(512).for_each(|word| word.store(0, Relaxed));
        memory.words()[TOKEN].store(token, Release);
        Ok(Self { memory, places: places as u64 })
    }

    /// `None` if the queue is gone, or this process is in another IPC namespace.
    pub(super) fn attach(id: i32, token: u64) -> Option<Self> {
        let memory = SharedWords::attach(id).ok()?;
        let places = memory.words().len().checked_sub(HEADER)? as u64 / 2;
        (memory.words()[TOKEN].load(Acquire) == token
            && places.is_power_of_two()
            && places > MARGIN)
            .then_some(Self { memory, places })
    }

    /// The page, which is zero while the place is empty, and the pool.
    fn place(&self, number: u64) -> &[AtomicU64] {
        &self.memory.words()[HEADER + 2 * (number & (self.places - 1)) as usize..][..2]
    }

    /// The id by which backends attach.
    pub fn id(&self) -> i32 {
        self.memory.id
    }

    /// Gives the memory back although backends are attached.
    pub fn discard(&self) {
        self.memory.discard();
    }

    /// How many places writers have taken so far.
    pub fn taken(&self) -> u64 {
        self.memory.words()[TAKEN].load(Acquire)
    }

    /// `false` if there is no room.
    pub(super) fn push(&self, record: Record) -> bool {
        let words = self.memory.words();
        let read = words[READ].load(Acquire);
        let has_room = self.taken().wrapping_sub(read) < self.places - MARGIN;
        if has_room {
            let place = self.place(words[TAKEN].fetch_add(1, Relaxed));
            place[1].store(record.pool.into(), Relaxed);
            // Pairs with the load in `take`.
            place[0].store(record.page, Release);
        }
        has_room
    }

    /// For the reader: empties a place, unless it is a hole.
    pub fn take(&self, number: u64) -> Option<Record> {
        let place = self.place(number);
        let page = Some(place[0].load(Acquire)).filter(|&page| page != 0)?;
        place[0].store(0, Relaxed);
        Some(Record { page, pool: place[1].load(Relaxed) as u8 })
    }

    /// For the reader: gives the places below `number` back to the writers.
    pub fn release(&self, number: u64) {
        self.memory.words()[READ].store(number, Release);
    }
}

/// One hit or load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    /// The relation's id in the high half, and the block in the low one.
    pub page: u64,
    /// The number of the frame's pool.
    pub pool: u8,
}

impl Record {
    /// The relation's id.
    pub fn relation(self) -> u32 {
        Tag(self.page).relation().0
    }

    /// Whether the page is among the given share of all pages. A smaller share is a subset.
    pub fn is_in_sample(self, share: f64) -> bool {
        Tap::rank(Tag(self.page)) < tap_threshold(share)
    }
}

/// What a tap is set to, to record this share of all pages.
pub fn tap_threshold(share: f64) -> u64 {
    (share * Tap::ALL as f64).ceil() as u64
}
