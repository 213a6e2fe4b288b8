//! The stop sequence: drain, flush in a child, see the children out, clean up.

use std::fs;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, UnlinkatFlags, unlinkat};
use pagepool_admin::Statistics;
use pagepool_admin::control::{Response, SOCKET_FILE, STOPPED_LINE, StopMode};
use pagepool_shmem::Phase;
use tracing::{info, warn};

use super::maintenance::Order;
use super::peers::PeerId;
use super::{Postmaster, listener};
use crate::children::Task;
use crate::error::Result;
use crate::files::PID_FILE;

/// How long the last children get after SIGTERM, and again after SIGKILL.
const EXIT_GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
enum Step {
    /// Waiting for workers and, in a smart stop, for clients.
    Draining,
    /// A child runs the last checkpoint.
    Flushing,
    /// There is no way back. Waiting for the last children.
    Exiting { since: Instant },
}

/// A stop under way.
pub struct Stop {
    mode: StopMode,
    step: Step,
    waiters: Vec<PeerId>,
}

impl Postmaster {
    /// Begins a stop, or makes the one under way harsher.
    pub(super) fn request_stop(&mut self, mode: StopMode, waiter: Option<PeerId>) {
        if self.stop.as_ref().is_none_or(|stop| mode > stop.mode) {
            info!("{} stop requested", format!("{mode:?}").to_lowercase());
        }
        let stop = self.stop.get_or_insert_with(|| {
            self.segment.cluster.set_phase(Phase::Draining);
            Stop { mode, step: Step::Draining, waiters: Vec::new() }
        });
        stop.mode = stop.mode.max(mode);
        stop.waiters.retain(|&waiter| self.peers.is_open(waiter));
        match waiter {
            Some(waiter) if stop.waiters.len() >= self.peers.limit() / 4 => {
                let crowded = "the daemon is stopping, and too many others wait for that already";
                self.peers.answer_line(waiter, crowded);
            }
            _ => stop.waiters.extend(waiter),
        }
        for worker in &mut self.workers.all {
            match mode {
                StopMode::Smart => worker.forbid_restart(),
                StopMode::Fast | StopMode::Immediate => worker.terminate(),
            }
        }
        if mode == StopMode::Immediate {
            self.begin_exit();
        }
    }

    /// Begins a stop if nobody has been attached for `idle_timeout`.
    pub(super) fn stop_if_idle(&mut self) {
        let timeout = self.settings.idle_timeout.0;
        if timeout.is_zero() || self.stop.is_some() || self.is_in_use() {
            self.last_used = Instant::now();
        } else if self.last_used.elapsed() >= timeout {
            // A client takes its slot and then looks at the phase, so one of us sees the other.
            self.segment.cluster.set_phase(Phase::Draining);
            self.last_used = Instant::now();
            if self.is_in_use() {
                return self.segment.cluster.set_phase(Phase::Open);
            }
            info!("nobody has been attached for {}", self.settings.idle_timeout);
            self.request_stop(StopMode::Fast, None);
        }
    }

    fn is_in_use(&self) -> bool {
        self.has_clients() || !self.workers.all.is_empty() || self.sql.pids().next().is_some()
    }

    /// Whether the time for background work and queued tasks is over.
    pub(super) fn is_closing(&self) -> bool {
        let is_closing = |stop: &Stop| stop.step != Step::Draining;
        self.stop.as_ref().is_some_and(is_closing)
    }

    pub(super) fn is_exiting(&self) -> bool {
        let is_exiting = |stop: &Stop| matches!(stop.step, Step::Exiting { .. });
        self.stop.as_ref().is_some_and(is_exiting)
    }

    /// Takes the next step that is due. Returns whether it is time to [`finish`](Self::finish).
    pub(super) fn advance_stop(&mut self) -> bool {
        let Some(Stop { mode, step, .. }) = self.stop else {
            return false;
        };
        match step {
            Step::Draining => {
                if self.workers.all.is_empty() && (mode != StopMode::Smart || !self.has_clients()) {
                    self.enter(Step::Flushing);
                    self.order(Order::new(
                        Task::ShutDown {
                            remembers_pages: self.settings.autoprewarm.0 && !self.plan.temporary,
                        },
                        None,
                        Vec::new(),
                    ));
                }
                false
            }
            Step::Flushing => false,
            Step::Exiting { since } => {
                if since.elapsed() >= EXIT_GRACE {
                    self.signal_children(Signal::SIGKILL);
                }
                let all_gone = self.workers.all.is_empty() && self.own_children().is_empty();
                all_gone || since.elapsed() >= 2 * EXIT_GRACE
            }
        }
    }

    /// Takes in the outcome of [`Task::ShutDown`].
    pub(super) fn shut_down_ended(&mut self, outcome: Response) {
        let is_retired = self.segment.cluster.phase() == Phase::Retired;
        match outcome {
            Response::Failed(message) if !is_retired && !self.is_exiting() && !self.abandoned => {
                self.segment.cluster.set_phase(Phase::Open);
                let line = format!("{message}; the daemon goes on, with its unwritten pages");
                for waiter in self.stop.take().into_iter().flat_map(|stop| stop.waiters) {
                    self.peers.answer_line(waiter, &line);
                }
            }
            _ => self.begin_exit(),
        }
    }

    /// Cleans up, lets go of the directory and only then tells those who wait.
    pub(super) fn finish(mut self) -> Result<()> {
        self.segment.cluster.reap_dead();
        let is_flushed = self.segment.cluster.phase() == Phase::Retired;
        let mut removed = Ok(());
        // In case the child that retired the segment died before it had got to every frame.
        self.segment.cluster.hide_pages_if_retired();
        if is_flushed || self.plan.temporary || self.is_directory_removed() {
            removed = self.segment.remove(&self.lock_file);
        } else {
            // Attached clients carry on, as they do when the daemon is killed.
            pagepool_engine::cache::outdate_all_values(&self.segment.cluster);
            self.segment.cluster.set_phase(Phase::Open);
        }
        // Stale copies of these two do no harm.
        let _ = listener::remove(&self.dir, SOCKET_FILE);
        let _ = unlinkat(&self.dir, PID_FILE, UnlinkatFlags::NoRemoveDir);
        self.sql.remove_socket(&self.dir);
        if self.plan.temporary {
            let _ = fs::remove_dir_all(self.dir.path());
        }
        if is_flushed {
            info!("stopped");
        } else {
            warn!("stopped without writing dirty pages");
        }
        let unanswered = Response::Failed("the daemon has stopped".to_owned());
        for peer in self.maintenance.peers() {
            self.peers.answer(peer, &unanswered);
        }
        drop(self.daemon_lock);
        let line = match &removed {
            Ok(()) => STOPPED_LINE.to_owned(),
            Err(error) => format!("the daemon has stopped, but {error}"),
        };
        for waiter in self.stop.into_iter().flat_map(|stop| stop.waiters) {
            self.peers.answer_line(waiter, &line);
        }
        removed
    }

    fn enter(&mut self, step: Step) {
        if let Some(stop) = &mut self.stop {
            stop.step = step;
        }
    }

    fn begin_exit(&mut self) {
        if !self.is_exiting() {
            let since = Instant::now();
            self.enter(Step::Exiting { since });
            self.signal_children(Signal::SIGTERM);
        }
    }

    fn has_clients(&self) -> bool {
        self.segment.cluster.reap_dead();
        let mut backends = self.segment.cluster.backends().into_iter();
        backends.any(|backend| backend.kind.is_client())
    }

    fn own_children(&self) -> Vec<Pid> {
        self.background.pids().chain(self.maintenance.pids()).chain(self.sql.pids()).collect()
    }

    fn signal_children(&self, signal: Signal) {
        self.workers.all.iter().for_each(|worker| worker.signal(signal));
        for pid in self.own_children() {
            // An uncollected child can always be signalled.
            let _ = kill(pid, signal);
        }
    }
}
