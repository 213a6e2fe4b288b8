//! A backend's sole right to fill one run of a loader relation.
//!
//! A ticket is taken under the page table's lock for its run, so no two backends have the same. It
//! stands for no frame, so a slow loader holds up nobody but those who want its pages.

use crate::atomic::Ordering::SeqCst;
use crate::atomic::{AtomicU8, AtomicU32, AtomicU64};
use crate::ids::Tag;

/// One of a slot's tickets.
#[derive(Default)]
#[repr(C)]
pub struct Ticket {
    run: AtomicU64,
    /// Counts the runs that it has been given up for. Waiters sleep on this word.
    pub turns: AtomicU32,
    /// Somebody sleeps on `turns`.
    pub sleepers: AtomicU8,
    /// The run was invalidated after the loader began, so what it made is of no use.
    pub is_outdated: AtomicU8,
}

impl Ticket {
    /// The first page of its run, or [`Tag::NONE`].
    pub fn run(&self) -> Tag {
        Tag(self.run.load(SeqCst))
    }

    /// For the owner, under the lock.
    pub fn take(&self, run: Tag) {
        self.is_outdated.store(0, SeqCst);
        self.run.store(run.0, SeqCst);
    }

    /// For the owner or its reaper.
    pub fn give_up(&self, wake: &impl Fn(&AtomicU32)) {
        self.run.store(Tag::NONE.0, SeqCst);
        self.turns.store(self.turns.load(SeqCst).wrapping_add(1), SeqCst);
        if self.sleepers.swap(0, SeqCst) != 0 {
            wake(&self.turns);
        }
    }
}
