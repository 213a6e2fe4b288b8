//! Forks, signals and inherited descriptors.

#![allow(unsafe_code)]

use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::ExitStatusExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitStatus;
use std::time::Duration;
use std::{io, ptr, thread};

use nix::errno::Errno;
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::sys::time::TimeSpec;
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::{ForkResult, Pid};

use crate::error::{Context, Error, Result};

/// What a Rust program exits with after a panic.
const PANIC_EXIT_CODE: i32 = 101;

/// Leave to fork once.
pub struct ForkPermit(());

impl ForkPermit {
    /// Granted if this is the process's only thread.
    pub fn single_threaded() -> Result<Self> {
        let mut threads = 0;
        // A thread that was just joined stays listed for a moment.
        for _ in 0..20 {
            let tasks = fs::read_dir("/proc/self/task").trying_to("read /proc/self/task")?;
            threads = tasks.count();
            if threads == 1 {
                return Ok(Self(()));
            }
            thread::sleep(Duration::from_millis(5));
        }
        Err(Error::MultiThreaded { threads })
    }

    /// # Safety
    ///
    /// The child must touch nothing that another thread may hold or be changing at the fork.
    pub unsafe fn unchecked() -> Self {
        Self(())
    }

    /// Runs `child` in a new process, which exits with its result and runs no exit handler.
    pub fn fork(self, child: impl FnOnce() -> i32) -> Result<Pid> {
        // SAFETY: the permit says that no other thread's state matters to the child.
        match unsafe { nix::unistd::fork() }.trying_to("fork")? {
            ForkResult::Parent { child } => Ok(child),
            ForkResult::Child => {
                let code = catch_unwind(AssertUnwindSafe(child)).unwrap_or(PANIC_EXIT_CODE);
                // SAFETY: `_exit` has no precondition.
                unsafe { libc::_exit(code) }
            }
        }
    }
}

/// A handle on a process. Unlike a pid, it cannot come to mean another one.
pub struct ProcessHandle(OwnedFd);

impl ProcessHandle {
    /// `None` if there is no such process.
    pub fn open(pid: Pid) -> Option<Self> {
        // SAFETY: the call takes no pointer, and the descriptor that it gives is ours alone.
        unsafe {
            let fd = Errno::result(libc::syscall(libc::SYS_pidfd_open, pid.as_raw(), 0)).ok()?;
            Some(Self(OwnedFd::from_raw_fd(fd as RawFd)))
        }
    }

    /// Sends `signal`, and says whether the process was still there.
    pub fn signal(&self, signal: Signal) -> bool {
        let (fd, details) = (self.0.as_raw_fd(), ptr::null::<libc::siginfo_t>());
        // SAFETY: the details are optional.
        unsafe { libc::syscall(libc::SYS_pidfd_send_signal, fd, signal as i32, details, 0) == 0 }
    }
}

/// Collects one child that has ended, without waiting.
pub fn collect_any_child() -> Option<(Pid, ExitStatus)> {
    wait_pid(-1, libc::WNOHANG)
}

/// Waits for `child` to end. `None` if somebody else has collected it.
pub fn wait_for(child: Pid) -> Option<ExitStatus> {
    wait_pid(child.as_raw(), 0).map(|(_, status)| status)
}

/// Whether `child` has yet to end. It stays uncollected either way.
pub fn is_running_child(child: Pid) -> bool {
    let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
    waitid(Id::Pid(child), flags) == Ok(WaitStatus::StillAlive)
}

/// nix's `waitpid` loses a child that a real-time signal ended.
fn wait_pid(which: libc::pid_t, flags: i32) -> Option<(Pid, ExitStatus)> {
    let mut status = 0;
    loop {
        // SAFETY: `status` is a valid place to write.
        match Errno::result(unsafe { libc::waitpid(which, &mut status, flags) }) {
            Err(Errno::EINTR) => {}
            Ok(0) | Err(_) => return None,
            Ok(pid) => return Some((Pid::from_raw(pid), ExitStatus::from_raw(status))),
        }
    }
}

/// Drops the handlers that the parent installed, and ignores exactly the signals in `ignored`.
pub fn reset_signal_handlers(ignored: &[Signal]) {
    // Rust's own handlers for these two report stack overflows.
    let is_kept = |which| matches!(which, Signal::SIGSEGV | Signal::SIGBUS);
    for which in Signal::iterator().filter(|&which| !is_kept(which)) {
        let handler =
            if ignored.contains(&which) { SigHandler::SigIgn } else { SigHandler::SigDfl };
        // SAFETY: no function is installed. It fails only for SIGKILL and SIGSTOP.
        let _ = unsafe { signal(which, handler) };
    }
}

/// Sleeps for `pause`, unless a blocked SIGTERM is or becomes pending. Returns whether one did.
pub fn is_terminated_within(pause: Duration) -> bool {
    let signals = SigSet::from(Signal::SIGTERM);
    let pause = TimeSpec::from(pause);
    // SAFETY: the set and the time are valid, and the signal's details are optional.
    unsafe { libc::sigtimedwait(signals.as_ref(), ptr::null_mut(), pause.as_ref()) > 0 }
}

/// The open descriptors beyond the standard three.
fn other_descriptors() -> io::Result<Vec<RawFd>> {
    let mut listed: Vec<RawFd> = fs::read_dir("/proc/self/fd")?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .collect();
    // SAFETY: F_GETFD changes nothing. It weeds out the listing's own descriptor.
    listed.retain(|&fd| fd > 2 && unsafe { libc::fcntl(fd, libc::F_GETFD) } >= 0);
    Ok(listed)
}

/// Keeps every descriptor but the standard three from a program that this process executes.
pub fn close_others_on_exec() -> io::Result<()> {
    for fd in other_descriptors()? {
        // SAFETY: the descriptor stays open and refers to the same file.
        Errno::result(unsafe { libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) })?;
    }
    Ok(())
}

/// Lets go of every file but the standard three and `kept`, in a process just forked.
///
/// The numbers are pointed at `/dev/null`. Were they closed, an inherited object such as a logger
/// could later write into whichever file took its number.
pub fn release_inherited_files(kept: &impl AsRawFd) -> io::Result<()> {
    let inherited = other_descriptors()?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    for fd in inherited.into_iter().filter(|&fd| fd != kept.as_raw_fd()) {
        // SAFETY: `fd` stays open, so whatever owns it still holds a valid descriptor.
        match Errno::result(unsafe { libc::dup3(null.as_raw_fd(), fd, libc::O_CLOEXEC) }) {
            // SAFETY: the number is beyond `ulimit -n`, so no other file will take it.
            Err(Errno::EBADF) => _ = unsafe { libc::close(fd) },
            replaced => _ = replaced?,
        }
    }
    Ok(())
}
