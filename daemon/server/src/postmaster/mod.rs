//! The postmaster: one thread in one poll loop, so that it may fork.
//!
//! 1. It takes no slot and no lock in the segment, and never waits for a peer or a relation's
//!    disk. Children do whatever might.
//! 2. It signals only children that it has not yet collected.
//! 3. A signal only prompts a look. The kernel's locks say who is dead.

mod background;
mod backoff;
mod forking;
mod listener;
mod maintenance;
mod peers;
mod sql;
mod startup;
mod status;
mod stop;
mod witnesses;
mod workers;

use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use background::Background;
use listener::Listener;
use maintenance::{Maintenance, Next, Order};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::Signal;
use nix::sys::signalfd::SignalFd;
use nix::sys::stat::fstat;
use nix::unistd::{Pid, getppid};
use pagepool_admin::control::{Request, Response, SOCKET_FILE, StopMode};
use pagepool_engine::cluster::{DataDir, LockFile};
use pagepool_engine::sys::file_lock::HeldLock;
use peers::{Call, PeerId, Peers, wire_form};
use sql::SqlServer;
use stop::Stop;
use tracing::{error, info, warn};
use witnesses::Witnesses;
use workers::{Supervised, Workers};

use crate::children::Task;
use crate::error::{Context, Result};
use crate::process;
use crate::segment::ServedSegment;
use crate::settings::{Override, Settings, stored};
use crate::worker::Job;

pub use startup::start_postmaster;

/// How often the postmaster looks for dead clients, late peers and a missing socket.
const TICK: Duration = Duration::from_secs(1);

/// How often a stop looks whether it can go on. A client that leaves wakes nobody.
const STOP_TICK: Duration = Duration::from_millis(50);

/// What a daemon is to serve, and for whom.
pub struct Plan {
    pub dir: PathBuf,
    pub overrides: Vec<Override>,
    pub job: Option<Job>,
    /// The parent process that the daemon must not outlive.
    pub owner: Option<Pid>,
    /// Whether the directory goes when the daemon does.
    pub temporary: bool,
    /// Whether to adopt a leftover segment although its lock file was touched.
    pub force_adoption: bool,
}

/// A daemon that holds its data directory.
pub struct Postmaster {
    plan: Plan,
    settings: Settings,
    dir: DataDir,
    lock_file: LockFile,
    daemon_lock: HeldLock,
    segment: ServedSegment,
    /// `None` in a child, as is `listener`.
    signals: Option<SignalFd>,
    listener: Option<Listener>,
    sql: SqlServer,
    peers: Peers,
    background: Background,
    maintenance: Maintenance,
    witnesses: Witnesses,
    workers: Workers,
    stop: Option<Stop>,
    /// Its owner or its directory is gone, so it exits even if the stop fails.
    abandoned: bool,
    started: Instant,
    /// When it last saw a client, a worker or a SQL session.
    last_used: Instant,
}

#[derive(Clone, Copy)]
enum Event {
    Signal,
    Connection,
    SqlConnection,
    Peer(PeerId),
    WorkerOwner(PeerId),
}

impl Postmaster {
    /// Serves until a stop has succeeded.
    pub fn run(mut self) -> Result<()> {
        let mut next_tick = Instant::now();
        loop {
            if Instant::now() >= next_tick {
                self.tick();
                next_tick = Instant::now() + TICK;
            }
            self.tend_workers();
            if self.advance_stop() {
                return self.finish();
            }
            self.tend_background();
            self.tend_maintenance();
            for event in self.wait(next_tick)? {
                match event {
                    Event::Signal => self.take_signals(),
                    Event::Connection => {
                        if let Some(listener) = &self.listener {
                            self.peers.accept(&listener.socket);
                        }
                    }
                    Event::SqlConnection => self.accept_sql(),
                    Event::Peer(peer) => {
                        if let Some(call) = self.peers.advance(peer) {
                            self.handle(peer, call);
                        }
                    }
                    Event::WorkerOwner(owner) => self.workers.hear_owner(owner),
                }
            }
        }
    }

    /// Sleeps until something happens or is due.
    fn wait(&self, next_tick: Instant) -> Result<Vec<Event>> {
        let paused_until = self.peers.paused_until();
        let readable = PollFlags::POLLIN;
        let mut watched = Vec::new();
        if let Some(signals) = &self.signals {
            watched.push((Event::Signal, signals.as_fd(), readable));
        }
        for (owner, fd) in self.workers.all.iter().filter_map(Supervised::interest) {
            watched.push((Event::WorkerOwner(owner), fd, readable));
        }
        for (peer, fd, flags) in self.peers.interests() {
            watched.push((Event::Peer(peer), fd, flags));
        }
        watched.extend(self.sql.interest().map(|fd| (Event::SqlConnection, fd, readable)));
        // Last, so that peers are heard before one of them has to make way.
        if let Some(listener) = self.listener.as_ref().filter(|_| paused_until.is_none()) {
            watched.push((Event::Connection, listener.socket.as_fd(), readable));
        }

        let now = Instant::now();
        let deadline = (self.workers.all.iter().map(Supervised::deadline))
            .chain([paused_until, self.stop.as_ref().map(|_| now + STOP_TICK)])
            .flatten()
            .chain(self.background.deadlines())
            .fold(next_tick, Instant::min);
        let timeout = deadline.saturating_duration_since(now);
        let mut fds = Vec::from_iter(watched.iter().map(|&(_, fd, flags)| PollFd::new(fd, flags)));
        match ppoll(&mut fds, Some(timeout.into()), None) {
            Err(Errno::EINTR) => return Ok(Vec::new()),
            polled => polled.trying_to("poll")?,
        };
        let ready = watched.iter().zip(&fds).filter(|(_, fd)| fd.any() != Some(false));
        Ok(ready.map(|(&(event, ..), _)| event).collect())
    }

    fn take_signals(&mut self) {
        while let Some(Ok(Some(info))) = self.signals.as_ref().map(SignalFd::read_signal) {
            match Signal::try_from(info.ssi_signo.cast_signed()) {
                Ok(Signal::SIGCHLD) => self.collect_children(),
                Ok(Signal::SIGHUP) => self.reload(None),
                _ => self.request_stop(StopMode::Fast, None),
            }
        }
    }

    fn collect_children(&mut self) {
        let ended = Vec::from_iter(std::iter::from_fn(process::collect_any_child));
        // First, so that a successor finds the slot free and an owner finds the batch undone.
        self.segment.cluster.reap_dead();
        for (pid, status) in ended {
            self.background.child_ended(pid, status);
            self.workers.child_ended(pid, status);
            match self.maintenance.child_ended(pid, status, !self.is_exiting()) {
                Some(Next::Conclude(order, response)) => self.conclude(order, response),
                Some(Next::TryAgain(order)) => self.start_task(order),
                None => {}
            }
            self.sql.child_ended(pid);
        }
        self.stop_if_abandoned();
    }

    fn tick(&mut self) {
        self.segment.cluster.reap_dead();
        self.witnesses.prune(&self.segment.cluster);
        self.peers.expire();
        self.stop_if_abandoned();
        self.stop_if_idle();
        if !self.abandoned {
            self.sql.listen(&self.dir);
        }
        let is_reachable = |listener: &Listener| listener.is_reachable(&self.dir);
        if !self.abandoned && !self.listener.as_ref().is_some_and(is_reachable) {
            // If this fails, the next tick tries again.
            if let Ok(listener) = Listener::bind(&self.dir, SOCKET_FILE) {
                warn!("the socket was removed; created it again");
                self.listener = Some(listener);
            }
        }
    }

    fn is_directory_removed(&self) -> bool {
        fstat(self.dir.as_fd()).is_ok_and(|directory| directory.st_nlink == 0)
    }

    fn stop_if_abandoned(&mut self) {
        let cause = if self.abandoned {
            return;
        } else if self.plan.owner.is_some_and(|owner| owner != getppid()) {
            "the process that started the daemon has ended"
        } else if self.is_directory_removed() {
            "the data directory was removed"
        } else if !self.settings.idle_timeout.0.is_zero() && self.lock_file.is_removed() {
            // No new client can attach, and those who start daemons on demand will start the next.
            "pagepool.lock was removed"
        } else {
            return;
        };
        warn!("{cause}");
        self.abandoned = true;
        self.request_stop(StopMode::Fast, None);
    }

    fn handle(&mut self, peer: PeerId, call: Call) {
        let (request, descriptors) = match call {
            Call::Stop(mode) => return self.request_stop(mode, Some(peer)),
            Call::Request(request, descriptors) => (request, descriptors),
        };
        let order = |task| Order::new(task, Some(peer), Vec::new());
        match request {
            Request::Segment => {
                self.last_used = Instant::now();
                self.stop_if_abandoned();
                let segment = [self.segment.cluster.segment_fd()];
                let bytes = wire_form(&Response::Descriptor);
                self.peers.answer_with(peer, bytes, &segment);
            }
            Request::Status => {
                let status = Response::Status(Box::new(status::status(self)));
                self.peers.answer(peer, &status);
            }
            Request::Checkpoint => self.order(order(Task::Checkpoint)),
            Request::Check => self.order(order(Task::Check)),
            Request::Reload { forget } => {
                stored::forget(&mut self.plan.overrides, &forget);
                self.reload(Some(peer));
            }
            Request::KeepWitnesses(sync) => {
                self.witnesses.keep(&self.segment.cluster, sync, descriptors);
                self.peers.answer(peer, &Response::Done(Vec::new()));
            }
            Request::Witness(sync) => match self.witnesses.take(sync) {
                Some(witness) => self.peers.answer_with(
                    peer,
                    wire_form(&Response::Descriptor),
                    &[witness.as_fd()],
                ),
                None => self
                    .peers
                    .answer(peer, &Response::Failed("that sync has no witness".to_owned())),
            },
            Request::Launch(launch) => {
                if let Err(error) = self.launch(peer, launch, descriptors) {
                    self.peers.answer(peer, &Response::Failed(error.to_string()));
                }
            }
        }
    }

    /// Applies the settings file, or nothing if it has an error.
    fn reload(&mut self, peer: Option<PeerId>) {
        let mut warnings = Vec::new();
        let response = match Settings::load(self.dir.path(), &self.plan.overrides, &mut warnings) {
            Ok(new) => {
                let mut notes = self.settings.reload_from(&new);
                notes.iter().for_each(|note| info!("{note}"));
                warnings.iter().for_each(|warning| warn!("{warning}"));
                notes.extend(warnings.iter().map(|it| format!("warning: {it}")));
                let cluster = &self.segment.cluster;
                cluster.set_lock_timeout(self.settings.lock_timeout.0);
                return self.order(Order::new(Task::Configure(self.settings.pools()), peer, notes));
            }
            Err(error) => {
                let message = format!("{error}; the daemon keeps its old settings");
                error!("{message}");
                Response::Failed(message)
            }
        };
        if let Some(peer) = peer {
            self.peers.answer(peer, &response);
        }
    }
}
