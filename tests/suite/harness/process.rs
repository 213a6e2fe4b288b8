//! A process that a test started.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::process::ExitStatusExt;
use std::process::{self, Command, ExitStatus};
use std::thread;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{wait_for, wait_until};

/// A file that takes a process's output. Unlike a pipe it never fills, and needs no reader.
pub(super) struct Capture(File);

impl Capture {
    pub(super) fn new() -> Self {
        Self(tempfile::tempfile().unwrap())
    }

    pub(super) fn writer(&self) -> File {
        self.0.try_clone().unwrap()
    }

    pub(super) fn bytes(&self) -> Vec<u8> {
        // Opened anew, so that the writer's offset stays.
        fs::read(format!("/proc/self/fd/{}", self.0.as_raw_fd())).unwrap()
    }
}

/// Dropping it kills the process, and shows its standard error if the test is failing.
pub struct Process {
    process: process::Child,
    errors: Capture,
}

impl Process {
    pub(super) fn spawn(mut command: Command) -> Self {
        let errors = Capture::new();
        Self { process: command.stderr(errors.writer()).spawn().unwrap(), errors }
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// What it has written to standard error so far.
    pub fn errors(&self) -> String {
        String::from_utf8_lossy(&self.errors.bytes()).into_owned()
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("a process exits", || self.process.try_wait().unwrap())
    }

    /// Sends SIGKILL, and returns when the process is gone.
    #[track_caller]
    pub fn kill(&mut self) {
        self.process.kill().unwrap();
        assert_eq!(self.wait().signal(), Some(libc::SIGKILL), "it had ended by itself");
    }

    /// Sends SIGSTOP, and returns when the process stands still.
    #[track_caller]
    pub fn freeze(&self) {
        signal(self.pid(), Signal::SIGSTOP);
        wait_until("a process is stopped", || is_stopped(self.pid()));
    }

    /// Sends SIGCONT.
    pub fn thaw(&self) {
        signal(self.pid(), Signal::SIGCONT);
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let status = self.process.wait();
        if thread::panicking() && !self.errors().is_empty() {
            eprintln!("--- process {} ({status:?}) said:\n{}", self.pid(), self.errors());
        }
    }
}

/// Signals a process that this test started, through the daemon perhaps.
#[track_caller]
pub fn signal(pid: u32, signal: Signal) {
    kill(Pid::from_raw(pid.cast_signed()), signal).unwrap();
}

/// A zombie counts as dead: in a container an orphan may never be collected.
pub fn is_alive(pid: u32) -> bool {
    !matches!(state(pid), None | Some('Z' | 'X'))
}

/// Whether the process waits in the kernel, as it does for a latch.
pub fn is_asleep(pid: u32) -> bool {
    state(pid) == Some('S')
}

pub fn is_stopped(pid: u32) -> bool {
    state(pid) == Some('T')
}

fn state(pid: u32) -> Option<char> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    stat.rsplit_once(") ")?.1.chars().next()
}
