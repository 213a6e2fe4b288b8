//! What the user of a lender has asked for, and how long one of its calls may wait.

use crate::cluster::DEFAULT_LOCK_TIMEOUT;
use crate::error::LoadError;
use crate::slots::{Patience, UNINTERRUPTED};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

type Starter = dyn Fn(&Path) -> Result<(), LoadError> + Send + Sync;

/// How a [`Lender`](super::Lender) behaves.
#[derive(Clone, Default)]
pub struct Terms {
    /// In place of the daemon's.
    pub lock_timeout: Option<Duration>,
    /// Whether a forked child gets an error, and does not attach afresh.
    pub refuses_forks: bool,
    /// Whether the user can do without the pool, as one that has the file to read can. Then no call
    /// waits long for another backend, and the process neither asks for a slot nor keeps an idle one.
    pub is_pool_optional: bool,
    /// Whether an idle process gives up even its last slot if that is among the last quarter of the clients'.
    /// Any number of processes can then take turns with those.
    pub spares_scarce_slot: bool,
    /// Starts a daemon, when none is running.
    pub start: Option<Arc<Starter>>,
    /// Whether the calling thread should give up a wait.
    pub is_interrupted: Option<fn() -> bool>,
    /// Tells apart the tasks that take turns on a thread.
    pub task: Option<fn() -> u64>,
}

impl Terms {
    pub(super) fn current_task(&self) -> u64 {
        self.task.map_or(0, |task| task())
    }
}

/// The time that one call has spent waiting for a slot or a daemon.
pub(super) struct Deadline {
    patience: Patience,
    /// `None` for the daemon's, until that is known.
    pub(super) timeout: Option<Duration>,
    is_interrupted: Option<fn() -> bool>,
    since: Option<Instant>,
}

impl Deadline {
    pub(super) fn new(patience: Patience, timeout: Option<Duration>, terms: &Terms) -> Self {
        Self { patience, timeout, is_interrupted: terms.is_interrupted, since: None }
    }

    /// Sleeps a little, or until the thread is unparked. `false` if the time is up.
    pub(super) fn pause(&mut self, longest: Duration) -> bool {
        let elapsed = self.since.get_or_insert_with(Instant::now).elapsed();
        let is_over = self.patience == Patience::Try
            || elapsed >= self.timeout.unwrap_or(DEFAULT_LOCK_TIMEOUT)
            || elapsed > UNINTERRUPTED
                && self.is_interrupted.is_some_and(|is_interrupted| is_interrupted());
        if !is_over {
            std::thread::park_timeout(elapsed.clamp(Duration::from_micros(20), longest));
        }
        !is_over
    }
}
