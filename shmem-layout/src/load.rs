//! A load that is under way: of one key of a cache, or of one run of a loader relation.

use crate::atomic::Ordering::SeqCst;
use crate::atomic::{AtomicU32, AtomicU64};

/// An entry of the table of loads. Its process takes it and frees it, and anybody may end its load.
#[repr(C)]
pub struct Registration {
    /// A number that no other load has had, or zero once the load has ended. It is written last.
    pub number: AtomicU64,
    /// What is being loaded.
    pub key: [AtomicU64; 2],
    /// Its process has a kernel lock on the byte of this number for as long as it lives. Zero if it is free.
    pub process: AtomicU64,
    /// The highest probe of the waits that hold this load up, by which a cycle is found.
    pub probe: AtomicU64,
    /// The loading thread for a key, and the slot's link for a run.
    pub loader: AtomicU32,
    /// Counts the loads that have ended. Waiters sleep on this word.
    pub turns: AtomicU32,
    /// Somebody sleeps on `turns`.
    pub has_sleepers: AtomicU32,
}

impl Registration {
    /// Ends its load, if that still is the one with `number`.
    pub fn end(&self, number: u64, wake: &impl Fn(&AtomicU32)) {
        if number != 0 && self.number.compare_exchange(number, 0, SeqCst, SeqCst).is_ok() {
            self.turns.fetch_add(1, SeqCst);
            if self.has_sleepers.swap(0, SeqCst) != 0 {
                wake(&self.turns);
            }
        }
    }
}
