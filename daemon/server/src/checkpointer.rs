//! The checkpointer's rounds: all relations at each interval, and the logged ones whenever the log is long.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use pagepool::Backend;
use pagepool_admin as admin;
use pagepool_engine::cluster::Cluster;
use tracing::error;

use crate::process::is_terminated_within;

/// How often it looks at the size of the redo log.
const LOG_SIZE_LOOK: Duration = Duration::from_millis(50);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

/// Tells when the redo log needs a checkpoint.
struct LogWatch {
    cluster: Cluster,
    max_bytes: Option<u64>,
    /// What the last one had to log again, for pages that it could not write. Another would not shorten that.
    carried_bytes: Cell<u64>,
    /// A wait for a page or a lock should end if the log needs one.
    cuts_waits: Cell<bool>,
}

impl LogWatch {
    /// At half, since the log grows during the checkpoint too.
    fn is_long(&self) -> bool {
        let replay_bytes = || admin::redo::stats(&self.cluster).replay_bytes;
        self.max_bytes.is_some_and(|max| replay_bytes() > max / 2 + self.carried_bytes.get())
    }

    fn trim_if_long(&self, backend: &Backend) -> pagepool::Result<()> {
        let trimmer = &backend.as_ref().relations.trimmer;
        self.max_bytes.iter().try_for_each(|&max| trimmer.release_stalled_backup(max))?;
        if self.is_long() || backend.as_ref().storage.redo.is_broken() {
            self.carried_bytes.set(trimmer.trim_log()?);
        }
        Ok(())
    }

    /// A page that an idle client holds must not keep this process from the log.
    fn checkpoint(&self, backend: &Backend) -> pagepool::Result<()> {
        self.cuts_waits.set(true);
        // Writers do this sooner, unless they are turned off.
        let _ = admin::named_pools::settle(backend);
        let outcome = backend.checkpoint();
        self.cuts_waits.set(false);
        outcome
    }
}

pub fn checkpoint_every(interval: Duration, max_log: Option<u64>, backend: &Backend) {
    let look = if max_log.is_some() { LOG_SIZE_LOOK.min(interval) } else { interval };
    let cluster = admin::cluster(backend).clone();
    let log = Rc::new(LogWatch {
        cluster,
        max_bytes: max_log,
        carried_bytes: 0.into(),
        cuts_waits: false.into(),
    });
    let theirs = log.clone();
    backend.as_ref().slot.set_interruption(move || theirs.cuts_waits.get() && theirs.is_long());
    let (mut last, mut pause) = (Instant::now(), look);
    while !is_terminated_within(std::mem::replace(&mut pause, look)) {
        let mut outcome = log.trim_if_long(backend);
        if last.elapsed() >= interval {
            outcome = outcome.and(log.checkpoint(backend));
            last = Instant::now();
        }
        if let Err(error) = outcome {
            error!("checkpoint failed: {error}");
            if !matches!(error, pagepool::Error::LockTimeout { .. }) {
                pause = look.max(interval.min(PAUSE_AFTER_FAILURE));
            }
        }
    }
}
