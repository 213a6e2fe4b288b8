//! Keeps the checkpointer and each pool's writer running.

use std::process::ExitStatus;
use std::time::Instant;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pagepool_admin::Statistics;
use pagepool_engine::cluster::Cluster;
use tracing::warn;

use super::Postmaster;
use super::backoff::Backoff;
use crate::children::{Duty, Pace};
use crate::settings::Settings;

/// A child with a standing duty.
pub struct Background {
    duty: Duty,
    pub pid: Option<Pid>,
    /// It was asked to exit, so that is no failure.
    dismissed: bool,
    pub backoff: Backoff,
    last_failure: String,
}

impl Background {
    fn fail(&mut self, cause: String) {
        let pause = self.backoff.failed(Instant::now());
        self.last_failure = format!("the {} {cause}", self.duty.name());
        warn!("{}; starting it again in {pause:?}", self.last_failure);
    }

    /// Why this child makes the daemon degraded, if it does.
    pub fn problem(&self) -> Option<String> {
        let is_failing = self.backoff.is_failing(Instant::now());
        is_failing.then(|| self.last_failure.clone())
    }
}

fn duties(settings: &Settings, cluster: &Cluster) -> Vec<Duty> {
    let pace = Pace {
        pages_per_round: settings.trickle_write_batch_size,
        flush_after: settings.trickle_flush_after.0.div_ceil(settings.page_size.0),
    };
    let writers = cluster
        .serving_pools()
        .into_iter()
        .filter(|_| pace.pages_per_round > 0)
        .map(|pool| Duty::Writer { pool, pace });
    [Duty::Checkpointer { interval: settings.checkpoint_timeout.0 }]
        .into_iter()
        .chain(writers)
        .collect()
}

impl Postmaster {
    /// Makes the children match the settings. One whose duty has changed is replaced.
    pub(super) fn tend_background(&mut self) {
        let wanted = if self.is_closing() {
            Vec::new()
        } else {
            duties(&self.settings, &self.segment.cluster)
        };
        self.background.retain_mut(|child| {
            let is_wanted = wanted.contains(&child.duty);
            if let Some(pid) = child.pid.filter(|_| !is_wanted && !child.dismissed) {
                let _ = kill(pid, Signal::SIGTERM);
                child.dismissed = true;
            }
            is_wanted || child.pid.is_some()
        });
        for duty in wanted {
            // A successor waits for its predecessor's slot.
            let same_job = |child: &Background| child.duty.is_same_job(duty);
            if !self.background.iter().any(same_job) {
                self.background.push(Background {
                    duty,
                    pid: None,
                    dismissed: false,
                    backoff: Backoff::default(),
                    last_failure: String::new(),
                });
            }
        }
        for index in 0..self.background.len() {
            let child = &self.background[index];
            if child.pid.is_none() && child.backoff.is_due(Instant::now()) {
                self.start_background(index);
            }
        }
    }

    fn start_background(&mut self, index: usize) {
        let duty = self.background[index].duty;
        let forked = self.fork(duty.name(), |this| duty.run(&this.segment.cluster));
        let child = &mut self.background[index];
        match forked {
            Ok(pid) => {
                (child.pid, child.dismissed) = (Some(pid), false);
                child.backoff.started(Instant::now());
            }
            Err(error) => child.fail(format!("did not start: {error}")),
        }
    }

    pub(super) fn background_ended(&mut self, pid: Pid, status: ExitStatus) {
        if let Some(child) = self.background.iter_mut().find(|it| it.pid == Some(pid)) {
            child.pid = None;
            if !child.dismissed {
                child.fail(format!("ended ({status})"));
            }
        }
    }
}
