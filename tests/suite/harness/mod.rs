//! What the tests share.
//!
//! ```text
//! let sandbox = Sandbox::running("-B 16");      // a directory and a daemon, gone with the test
//! let pages = sandbox.relation("pages", 4);
//! let mut holder = sandbox.child(|parent| {     // another process
//!     let pages = parent.connect().open("pages").unwrap();
//!     let _latch = pages.exclusive(0).unwrap();
//!     parent.pause("latched");
//! });
//! holder.reach("latched");
//! holder.kill();
//! wait_until("the page is free", || pages.try_read(0).unwrap().is_some());
//! sandbox.ctl("check").succeeds();
//! ```
//!
//! Tests run as threads of one process. So whatever changes a whole process (a fork, a limit, a
//! crash-point hook, a signal) belongs in a child, which has one thread.

#[allow(unsafe_code)]
mod allocations;
#[allow(unsafe_code)]
mod child;
mod command;
#[allow(unsafe_code)]
mod isolation;
mod janitor;
mod mounts;
mod process;
mod sandbox;
#[allow(unsafe_code)]
mod sys;

use std::thread;
use std::time::{Duration, Instant};

pub use allocations::allocations_in;
pub use child::{Child, Parent};
pub use command::Invocation;
pub use isolation::{
    enter_namespaces, forbid_descriptors_from, forbid_relation_entries_from, fork_off, skip,
};
pub use mounts::{ctl_from_child, mount_overlay, mount_tmpfs};
pub use nix::sys::signal::Signal;
pub use process::{Process, is_alive, is_asleep, is_stopped, signal};
pub use sandbox::{Sandbox, TEST_SETTINGS};
pub use sys::{
    cached_pages, drop_privileges, exit_now, forbid_system_calls, in_fork, refuse_system_call,
    while_read_only, with_segment,
};

/// Asserts that a result is an error of this pattern, and gives its text, which must be one line.
macro_rules! assert_fails {
    ($result:expr, $pattern:pat $(if $guard:expr)?) => {
        match &$result {
            Err(error @ $pattern) $(if $guard)? => {
                let text = error.to_string();
                assert!(!text.contains(char::is_control), "not one plain line: {text:?}");
                text
            }
            Err(other) => panic!("expected {}, got {other:?}", stringify!($pattern)),
            Ok(_) => panic!("expected {}, got success", stringify!($pattern)),
        }
    };
}

/// Keeps pages dirty until somebody asks for them to be written.
pub const NO_WRITER: &str = "-c trickle_write_batch_size=0";

/// When any wait counts as a hang. A passing test never comes near it, even on a busy machine.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// Polls until `condition` holds. `what` completes "timed out waiting until".
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Polls until `probe` has a value.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        let waited = started.elapsed();
        assert!(waited < DEADLINE, "timed out waiting until {what}");
        thread::sleep((waited / 8).clamp(Duration::from_micros(500), Duration::from_millis(50)));
    }
}

/// Asserts that `text` has each of `parts`.
#[track_caller]
pub fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in {text:?}");
    }
}

/// As `assert_eq!`, but it names the first difference rather than printing megabytes.
#[track_caller]
pub fn assert_same_bytes(found: &[u8], expected: &[u8], what: &str) {
    if found != expected {
        assert_eq!(found.len(), expected.len(), "the length of {what}");
        let at = found.iter().zip(expected).position(|(a, b)| a != b).unwrap();
        panic!("byte {at} of {what} is {}, not {}", found[at], expected[at]);
    }
}

pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A relation's bytes, read through the pool.
pub fn contents(relation: &pagepool::Relation) -> Vec<u8> {
    let mut bytes = vec![0; relation.len().unwrap() as usize];
    assert_eq!(relation.read_at(0, &mut bytes).unwrap(), bytes.len());
    bytes
}

/// The name of every built-in policy.
pub fn policies() -> Vec<&'static str> {
    pagepool_policies::Builtin::ALL.iter().map(|policy| policy.name()).collect()
}

/// Those of [`policies`] under which a relation may be larger than the pool.
pub fn evicting_policies() -> Vec<&'static str> {
    let evicting = pagepool_policies::Builtin::ALL.iter().filter(|policy| policy.evicts());
    evicting.map(|policy| policy.name()).collect()
}
