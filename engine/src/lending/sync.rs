//! What desks use to keep threads apart. `tests/lending_model` puts loom's in its place.

pub(super) use super::queue::lock;
pub(super) use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
pub(super) use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
pub(super) use std::thread::sleep;

/// A number that is not zero, and that no other call gives.
pub(super) fn unique_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

#[inline]
pub(super) fn this_thread() -> u64 {
    thread_local!(static NUMBER: u64 = unique_number());
    NUMBER.with(|number| *number)
}
