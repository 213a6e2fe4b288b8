//! Closures that run in another process.
//!
//! A fork of the test runner would inherit other tests' locks and descriptors. So a child executes
//! this binary afresh, and runs its closure before `main`, while it has one thread. The closure
//! cannot capture anything: [`Child::send`] it what it needs.

use std::io::{self, BufRead, BufReader, Write};
use std::net::Shutdown;
use std::ops::{Deref, DerefMut};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::panic::{self, AssertUnwindSafe};
use std::path::PathBuf;
use std::process::{self, Command, Stdio};
use std::{env, mem};

use nix::sys::prctl;
use nix::sys::signal::{SigHandler, Signal, signal};
use pagepool::Backend;
use pagepool_engine::sys::faults::{Plan, Point, Trap};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::process::{Process, is_stopped};
use super::{DEADLINE, wait_until};

pub(super) const THIS_BINARY: &str = "/proc/self/exe";
/// Holds the closure's distance from [`enter`], which unlike its address is the same in every run.
const ROLE: &str = "PAGEPOOL_TEST_ROLE";

/// What a child runs.
pub type Role = fn(&mut Parent);

/// Lines of JSON, both ways.
struct Channel(BufReader<UnixStream>);

impl Channel {
    fn send(&self, message: &impl Serialize) -> io::Result<()> {
        self.0.get_ref().write_all((serde_json::to_string(message)? + "\n").as_bytes())
    }

    fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let mut line = String::new();
        match self.0.read_line(&mut line)? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(serde_json::from_str(&line)?),
        }
    }
}

/// A child, as its test sees it. It is also a [`Process`], to freeze, kill or wait for.
pub struct Child {
    process: Process,
    channel: Channel,
}

impl Child {
    /// `command` executes [`THIS_BINARY`].
    pub(super) fn spawn(mut command: Command, role: Role) -> Self {
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(DEADLINE)).unwrap();
        let distance = (role as usize).wrapping_sub(enter as *const () as usize);
        command.env(ROLE, distance.to_string()).stdin(OwnedFd::from(theirs)).stdout(Stdio::null());
        Self { process: Process::spawn(command), channel: Channel(BufReader::new(ours)) }
    }

    #[track_caller]
    pub fn send(&self, message: impl Serialize) {
        self.channel.send(&message).expect("the child has gone");
    }

    #[track_caller]
    pub fn receive<T: DeserializeOwned>(&mut self) -> T {
        self.channel.receive().expect("no message from the child")
    }

    /// Waits until the child is at [`Parent::pause`] with this name.
    #[track_caller]
    pub fn reach(&mut self, step: &str) {
        assert_eq!(self.receive::<String>(), step);
    }

    /// Lets the child go on from a pause.
    #[track_caller]
    pub fn resume(&self) {
        self.send(());
    }

    /// Lets it go on from a pause until it comes to `point`, which it passes `skip` times first.
    #[track_caller]
    pub fn freeze_at(&self, plan: &Plan, point: Point, skip: u64) {
        let (pid, signal) = (Some(self.pid()), Signal::SIGSTOP);
        plan.set_trap(Some(Trap { point, pid, skip, signal, persistent: false }));
        self.resume();
        wait_until("the child is at its crash point", || is_stopped(self.pid()));
    }

    /// Lets the child run through any pauses to its end, and asserts that it did not panic.
    #[track_caller]
    pub fn finish(&mut self) {
        let _ = self.channel.0.get_ref().shutdown(Shutdown::Write);
        let status = self.process.wait();
        assert!(status.success(), "the child failed ({status})");
    }
}

impl Deref for Child {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Child {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}

/// The test, as its child sees it. The child's working directory is the sandbox.
pub struct Parent(Channel);

impl Parent {
    pub fn data_dir(&self) -> PathBuf {
        pagepool::default_data_dir().unwrap()
    }

    /// Another end for a closure to own. Use only one of the two from then on.
    pub fn try_clone(&self) -> Self {
        Self(Channel(BufReader::new(self.0.0.get_ref().try_clone().unwrap())))
    }

    /// Attaches to the sandbox's daemon.
    #[track_caller]
    pub fn connect(&self) -> Backend {
        pagepool::connect(self.data_dir()).unwrap()
    }

    #[track_caller]
    pub fn send(&self, message: impl Serialize) {
        self.0.send(&message).expect("the test has gone");
    }

    #[track_caller]
    pub fn receive<T: DeserializeOwned>(&mut self) -> T {
        self.0.receive().expect("no message from the test")
    }

    /// Answers [`Sandbox::run_with_mounts`](super::Sandbox::run_with_mounts), or ends the child.
    pub fn needs(&self, is_mounted: bool) {
        self.send(is_mounted);
        if !is_mounted {
            process::exit(0);
        }
    }

    /// Says that `step` is reached, and waits for [`Child::resume`], [`Child::finish`] or the
    /// test's end.
    pub fn pause(&mut self, step: &str) {
        let _ = self.0.send(&step).and_then(|()| self.0.receive::<()>());
    }
}

#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = enter;

extern "C" fn enter() {
    let Ok(distance) = env::var(ROLE) else { return };
    // SAFETY: there is one thread. A child may execute this binary for something else.
    unsafe { env::remove_var(ROLE) };
    let address = (enter as *const ()).wrapping_byte_add(distance.parse().unwrap());
    // SAFETY: only `Child::spawn` sets the variable, from a `Role` in this same executable.
    let role = unsafe { mem::transmute::<*const (), Role>(address) };
    // SAFETY: no handler is installed. Rust's runtime would do the same before `main`.
    unsafe { signal(Signal::SIGPIPE, SigHandler::SigIgn) }.unwrap();
    let stream = UnixStream::from(io::stdin().as_fd().try_clone_to_owned().unwrap());
    let mut parent = Parent(Channel(BufReader::new(stream)));
    let _ = prctl::set_name(c"pagepool-test");
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| role(&mut parent)));
    process::exit(if outcome.is_ok() { 0 } else { 101 });
}
