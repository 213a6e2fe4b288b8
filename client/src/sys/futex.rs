//! Sleeping on a word of shared memory.

use std::sync::atomic::AtomicU32;
use std::time::Duration;

/// Sleeps while `word` is `expected`, until woken, signalled or `timeout` has passed.
pub(crate) fn sleep(word: &AtomicU32, expected: u32, timeout: Duration) {
    let timeout = nix::sys::time::TimeSpec::from_duration(timeout);
    let timeout: *const libc::timespec = timeout.as_ref();
    // SAFETY: the kernel only reads the word and the timeout, which both outlive the call.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAIT, expected, timeout) };
}

/// Wakes everybody who sleeps on `word`.
#[cold]
pub(crate) fn wake(word: &AtomicU32) {
    // SAFETY: the kernel uses the address only as a key.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAKE, i32::MAX) };
}
