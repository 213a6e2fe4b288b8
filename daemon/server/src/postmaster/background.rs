//! Keeps the checkpointer, the log writer and each pool's writer running.

use std::process::ExitStatus;
use std::time::Instant;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pagepool_admin::Statistics;
use pagepool_engine::cluster::Cluster;
use tracing::warn;

use super::backoff::Backoff;
use crate::children::{Duty, Pace};
use crate::error::Result;
use crate::settings::Settings;

/// A child with a standing duty.
struct Child {
    duty: Duty,
    pid: Option<Pid>,
    /// It was asked to exit, so that is no failure.
    dismissed: bool,
    backoff: Backoff,
    last_failure: String,
}

impl Child {
    fn fail(&mut self, cause: String) {
        let pause = self.backoff.failed(Instant::now());
        self.last_failure = format!("the {} {cause}", self.duty.name());
        warn!("{}; starting it again in {pause:?}", self.last_failure);
    }

    /// Why this child makes the daemon degraded, if it does.
    fn problem(&self) -> Option<String> {
        let is_failing = self.backoff.is_failing(Instant::now());
        is_failing.then(|| self.last_failure.clone())
    }
}

pub fn duties(settings: &Settings, cluster: &Cluster) -> Vec<Duty> {
    let pace = Pace {
        pages_per_round: settings.trickle_write_batch_size,
        flush_after: settings.trickle_flush_after.0.div_ceil(settings.page_size.0),
    };
    let writers = cluster
        .serving_pools()
        .into_iter()
        .filter(|_| pace.pages_per_round > 0)
        .map(|pool| Duty::Writer { pool, pace });
    let has_log = pagepool_admin::redo::is_used(cluster);
    let max_log = has_log.then_some(settings.max_log_size.0);
    [Duty::Checkpointer { interval: settings.checkpoint_timeout.0, max_log }]
        .into_iter()
        .chain(has_log.then_some(Duty::LogWriter { interval: settings.log_flush_interval.0 }))
        .chain(writers)
        .collect()
}

/// The children with a standing duty.
#[derive(Default)]
pub struct Background(Vec<Child>);

impl Background {
    /// Dismisses the children that are not `wanted`, and gives the duties that need a new one now.
    pub fn tend(&mut self, wanted: Vec<Duty>) -> Vec<Duty> {
        self.0.retain_mut(|child| {
            let is_wanted = wanted.contains(&child.duty);
            if let Some(pid) = child.pid.filter(|_| !is_wanted && !child.dismissed) {
                let _ = kill(pid, Signal::SIGTERM);
                child.dismissed = true;
            }
            is_wanted || child.pid.is_some()
        });
        for duty in wanted {
            // A successor waits for its predecessor's slot.
            let same_job = |child: &Child| child.duty.is_same_job(duty);
            if !self.0.iter().any(same_job) {
                self.0.push(Child {
                    duty,
                    pid: None,
                    dismissed: false,
                    backoff: Backoff::default(),
                    last_failure: String::new(),
                });
            }
        }
        let now = Instant::now();
        let due = self.0.iter().filter(|child| child.pid.is_none() && child.backoff.is_due(now));
        due.map(|child| child.duty).collect()
    }

    /// Takes in how the fork for one of those went.
    pub fn started(&mut self, duty: Duty, forked: Result<Pid>) {
        let Some(child) = self.0.iter_mut().find(|child| child.duty == duty) else { return };
        match forked {
            Ok(pid) => {
                (child.pid, child.dismissed) = (Some(pid), false);
                child.backoff.started(Instant::now());
            }
            Err(error) => child.fail(format!("did not start: {error}")),
        }
    }

    pub fn pids(&self) -> impl Iterator<Item = Pid> {
        self.0.iter().filter_map(|child| child.pid)
    }

    /// When children that have failed are to be started again.
    pub fn deadlines(&self) -> impl Iterator<Item = Instant> {
        self.0.iter().filter_map(|child| child.backoff.retry_at())
    }

    pub fn problems(&self) -> impl Iterator<Item = String> {
        self.0.iter().filter_map(Child::problem)
    }

    pub fn child_ended(&mut self, pid: Pid, status: ExitStatus) {
        if let Some(child) = self.0.iter_mut().find(|it| it.pid == Some(pid)) {
            child.pid = None;
            if !child.dismissed {
                child.fail(format!("ended ({status})"));
            }
        }
    }
}
