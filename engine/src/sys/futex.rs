//! Sleeping on a word of shared memory.

use nix::time::{ClockId, clock_gettime};
use std::sync::atomic::AtomicU32;
use std::time::Duration;

/// Sleeps while `word` is `expected`, until signalled, `timeout` has passed, or one of `classes`
/// is woken.
pub(crate) fn sleep(word: &AtomicU32, expected: u32, classes: u8, timeout: Duration) {
    let Ok(now) = clock_gettime(ClockId::CLOCK_MONOTONIC) else { return };
    let deadline = now + timeout.into();
    let deadline: *const libc::timespec = deadline.as_ref();
    // SAFETY: the kernel only reads the word and the deadline, which both outlive the call.
    unsafe {
        libc::syscall(
            libc::SYS_futex,
            word.as_ptr(),
            libc::FUTEX_WAIT_BITSET,
            expected,
            deadline,
            0usize,
            u32::from(classes),
        );
    }
}

/// Wakes up to `count` of those who sleep on `word` in one of `classes`.
#[cold]
pub(crate) fn wake_some(word: &AtomicU32, classes: u8, count: i32) {
    // SAFETY: the kernel uses the address only as a key.
    unsafe {
        libc::syscall(
            libc::SYS_futex,
            word.as_ptr(),
            libc::FUTEX_WAKE_BITSET,
            count,
            0usize,
            0usize,
            u32::from(classes),
        );
    }
}

/// Wakes everybody who sleeps on `word`.
pub(crate) fn wake(word: &AtomicU32) {
    wake_some(word, u8::MAX, i32::MAX);
}
