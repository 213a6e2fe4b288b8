//! What the kernel says about this process's threads.

use super::standard_streams::StreamsPlugged;

/// The kernel's id of the calling thread.
pub(crate) fn this_thread() -> u32 {
    nix::unistd::gettid().as_raw().cast_unsigned()
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Activity {
    Running,
    /// It sleeps on a futex with no time limit, as it does for a mutex, a future or a join.
    Parked,
    /// It is in any other system call, or nothing is known of it.
    Waiting,
}

pub(crate) fn activity(thread: u32) -> Activity {
    let _plugged = StreamsPlugged::now();
    // The number of the system call that it is in, and then the arguments.
    let call = std::fs::read_to_string(format!("/proc/self/task/{thread}/syscall"));
    match Vec::from_iter(call.unwrap_or_default().split_whitespace())[..] {
        ["running"] => Activity::Running,
        [number, _, _, _, "0x0", ..] if number.parse() == Ok(libc::SYS_futex) => Activity::Parked,
        _ => Activity::Waiting,
    }
}
