//! Connecting a shared backend.

use super::backend::SharedBackend;
use crate::{LoadError, Result};
use pagepool_engine::lending::{Lender, Terms};
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

/// Attaches to the daemon that runs in `data_dir`, for all threads of this process.
pub fn connect_shared(data_dir: impl AsRef<Path>) -> Result<SharedBackend> {
    ConnectOptions::new().connect(data_dir)
}

/// How to connect a [`SharedBackend`].
#[derive(Clone, Default)]
#[must_use]
pub struct ConnectOptions(Terms);

impl ConnectOptions {
    /// The options of [`connect_shared`].
    pub fn new() -> Self {
        Self::default()
    }

    /// Overrides the daemon's `lock_timeout`.
    pub fn lock_timeout(self, timeout: Duration) -> Self {
        Self(Terms { lock_timeout: Some(timeout), ..self.0 })
    }

    /// Whether a forked child that uses the handle attaches afresh, as it does by default. Otherwise
    /// it gets [`Error::Forked`](crate::Error::Forked).
    pub fn follow_forks(self, follows: bool) -> Self {
        Self(Terms { refuses_forks: !follows, ..self.0 })
    }

    /// Has `start` called with the data directory whenever no daemon runs there. The function
    /// `pagepool_daemon::on_demand` makes one.
    pub fn start(
        self,
        start: impl Fn(&Path) -> Result<(), LoadError> + Send + Sync + 'static,
    ) -> Self {
        Self(Terms { start: Some(Arc::new(start)), ..self.0 })
    }

    /// Has a long wait call `is_interrupted` on the waiting thread every few milliseconds, and end as
    /// if its time were up once that says so.
    pub fn interrupt_when(self, is_interrupted: fn() -> bool) -> Self {
        Self(Terms { is_interrupted: Some(is_interrupted), ..self.0 })
    }

    /// Tells apart the tasks that take turns on one thread, by the number that `task` gives.
    ///
    /// A thread that would wait for a batch which it was the last to use gets
    /// [`Error::SelfDeadlock`](crate::Error::SelfDeadlock) at once. With this option it does so only
    /// within the same task, so a batch can go from one `spawn_blocking` to the next.
    pub fn task_id(self, task: fn() -> u64) -> Self {
        Self(Terms { task: Some(task), ..self.0 })
    }

    /// For the Python package's caches, which any number of processes may use.
    #[doc(hidden)]
    pub fn spare_scarce_slot(self, spares: bool) -> Self {
        Self(Terms { spares_scarce_slot: spares, ..self.0 })
    }

    /// Attaches to the daemon in `data_dir`.
    pub fn connect(&self, data_dir: impl AsRef<Path>) -> Result<SharedBackend> {
        SharedBackend::attach(Lender::new(data_dir.as_ref(), self.0.clone())?)
    }
}

impl fmt::Debug for ConnectOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ConnectOptions")
            .field("lock_timeout", &self.0.lock_timeout)
            .finish_non_exhaustive()
    }
}
