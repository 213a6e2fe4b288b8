//! What the kernel says about this process's threads.

use super::standard_streams::StreamsPlugged;

/// The kernel's id of the calling thread.
pub(crate) fn this_thread() -> u32 {
    nix::unistd::gettid().as_raw().cast_unsigned()
}

/// Whether `thread` sleeps on a futex with no time limit, as it does for a mutex, a future or a join.
pub(crate) fn is_parked(thread: u32) -> bool {
    let _plugged = StreamsPlugged::now();
    // The number of the system call that it is in, and then the arguments.
    let call = std::fs::read_to_string(format!("/proc/self/task/{thread}/syscall"));
    let call = call.unwrap_or_default();
    let mut words = call.split(' ');
    words.next().and_then(|it| it.parse().ok()) == Some(libc::SYS_futex)
        && words.nth(3) == Some("0x0")
}
