//! Connections that many objects of a process use together, so that those take one slot between them.
//!
//! A data directory may be deleted under its users, and made again by a newcomer. So that they do not go on
//! with two segments, a user looks at the lock file at least once in each lease, and nobody uses a lock file
//! until the leases on an earlier one have run out.

use crate::connection::Connection;
use nix::time::{ClockId, clock_gettime};
use pagepool_engine::cluster::LockFile;
use pyo3::prelude::*;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, UNIX_EPOCH};

const LEASE: Duration = Duration::from_millis(20);
/// The coarse clocks of the lease and of the file may each be a tick behind.
const QUARANTINE: Duration = Duration::from_millis(40);

/// Locked only with the GIL held, so never at a fork.
static SHARED: Mutex<Vec<(Kind, Weak<SharedConnection>)>> = Mutex::new(Vec::new());

/// What two connections have in common if either will do.
#[derive(Clone, PartialEq)]
pub struct Kind {
    pub dir: PathBuf,
    pub lock_timeout: Option<f64>,
    /// `None` if it follows forks.
    pub process: Option<u32>,
    pub starts_daemon: bool,
    pub is_for_caches: bool,
}

pub struct SharedConnection {
    pub connection: Arc<Connection>,
    lock_file: PathBuf,
    inode: (u64, u64),
    /// In nanoseconds of the coarse clock.
    leased_until: AtomicU64,
    has_lost_home: AtomicBool,
}

impl SharedConnection {
    /// One of this kind that is still at home, or else what `open` gives.
    pub fn find_or_open(
        py: Python<'_>,
        kind: Kind,
        open: impl FnOnce() -> PyResult<Arc<Connection>>,
    ) -> PyResult<Arc<Self>> {
        let all = || SHARED.lock().unwrap_or_else(PoisonError::into_inner);
        let known = all().iter().rfind(|it| it.0 == kind).and_then(|it| it.1.upgrade());
        if let Some(known) = known.filter(|it| it.is_at_home_now()) {
            return Ok(known);
        }
        let connection = open()?;
        let inode = connection.blocking(py, || connection.backend.lock_file_inode())?;
        let lock_file = connection.backend.data_dir().join(LockFile::NAME);
        if let Some(file) = lock_file.metadata().ok().filter(|_| kind.is_for_caches) {
            let changed = UNIX_EPOCH + Duration::new(file.ctime() as u64, file.ctime_nsec() as u32);
            py.detach(|| {
                std::thread::sleep(QUARANTINE.saturating_sub(changed.elapsed().unwrap_or_default()))
            });
        }
        let shared = Arc::new(Self {
            connection,
            lock_file,
            inode,
            leased_until: 0.into(),
            has_lost_home: false.into(),
        });
        all().retain(|it| it.1.strong_count() > 0);
        all().push((kind, Arc::downgrade(&shared)));
        Ok(shared)
    }

    /// Whether the directory's lock file is the one that it has connected through, as far as that matters yet.
    #[inline]
    pub fn is_at_home(&self) -> bool {
        coarse_now() < self.leased_until.load(Relaxed) || self.is_at_home_now()
    }

    /// It is not if this process has become a user who may not enter the directory. Once it is not, it never is again.
    #[cold]
    pub fn is_at_home_now(&self) -> bool {
        let until = coarse_now() + LEASE.as_nanos() as u64;
        let is_at_home = !self.has_lost_home.load(Relaxed)
            && self.lock_file.metadata().is_ok_and(|it| (it.dev(), it.ino()) == self.inode);
        self.has_lost_home.fetch_or(!is_at_home, Relaxed);
        self.leased_until.store(if is_at_home { until } else { 0 }, Relaxed);
        is_at_home
    }
}

#[inline]
fn coarse_now() -> u64 {
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE);
    now.map_or(0, |now| now.tv_sec() as u64 * 1_000_000_000 + now.tv_nsec() as u64)
}
