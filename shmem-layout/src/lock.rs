//! A lock that names its owner, and remembers that an owner died.

use crate::atomic::Ordering::{Relaxed, Release, SeqCst};
use crate::atomic::{AtomicU8, AtomicU32};
use crate::crash::{Point, point};
use crate::ids::SlotId;

const OWNER: u32 = 0xffff;
const NEEDS_REPAIR: u32 = 1 << 31;

/// A mutual-exclusion lock in the segment.
#[derive(Default)]
#[repr(C)]
pub struct Lock {
    /// The owner's link and the repair mark. Waiters sleep on this word.
    pub word: AtomicU32,
    /// Somebody sleeps on `word`.
    pub sleepers: AtomicU8,
}

impl Lock {
    /// Takes the lock, or gives its owner and the word that named it.
    #[inline]
    pub fn try_lock(&self, me: SlotId) -> Result<(), (SlotId, u32)> {
        let mut word = self.word.load(Relaxed);
        loop {
            if let Some(owner) = SlotId::from_link(word & OWNER) {
                return Err((owner, word));
            }
            match self.word.compare_exchange(word, word | me.link(), SeqCst, Relaxed) {
                Ok(_) => break,
                Err(now) => word = now,
            }
        }
        point(Point::LockTaken);
        Ok(())
    }

    /// For the owner: releases the lock, keeping its repair mark.
    #[inline]
    pub fn unlock(&self) {
        // Pairs with the next owner's swap.
        self.word.store(self.word.load(Relaxed) & NEEDS_REPAIR, Release);
    }

    /// Who holds it.
    pub fn owner(&self) -> Option<SlotId> {
        SlotId::from_link(self.word.load(SeqCst) & OWNER)
    }

    /// Whether what the lock guards may be half changed.
    #[inline]
    pub fn needs_repair(&self) -> bool {
        self.word.load(SeqCst) & NEEDS_REPAIR != 0
    }

    /// For the owner: has the next owner repair what the lock guards.
    pub fn demand_repair(&self) {
        self.word.fetch_or(NEEDS_REPAIR, SeqCst);
    }

    /// For the owner: the last step of a repair.
    pub fn repaired(&self) {
        point(Point::RepairFinishing);
        self.word.fetch_and(!NEEDS_REPAIR, SeqCst);
    }

    /// For the reaper of `dead`: frees and marks the lock if `dead` held it.
    pub(crate) fn abandon(&self, dead: SlotId, wake: &impl Fn(&AtomicU32)) {
        if self.owner() == Some(dead) {
            self.word.store(NEEDS_REPAIR, SeqCst);
            point(Point::ReapLockMarked);
            wake(&self.word);
        }
    }
}
