//! Supervises the workers that clients ask for.

use std::io::{ErrorKind, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use pagepool_admin::control::{Launch, Program, Response, WorkerStatus, send};
use pagepool_engine::cluster::Cluster;
use pagepool_text::quoted;
use tracing::{debug, warn};

use super::backoff::Backoff;
use super::peers::{PeerId, wire_form};
use crate::children;
use crate::error::{Error, Result};
use crate::worker::{Job, WorkerContext};

const MAX_WORKERS: usize = 4096;

/// The time between a worker's SIGTERM and its SIGKILL.
const TERMINATION_GRACE: Duration = Duration::from_secs(5);

/// A worker that runs, or waits to be started again.
pub struct Supervised {
    /// The connection that asked for it, which also identifies it.
    id: PeerId,
    launch: Launch,
    pub pid: Option<Pid>,
    /// Its channel or standard streams, kept only if it may be started again.
    descriptors: Vec<OwnedFd>,
    owner: Option<UnixStream>,
    /// Its owner has said that it may outlive the connection.
    released: bool,
    terminated: bool,
    kill_at: Option<Instant>,
    backoff: Backoff,
    restarts: u32,
    last_exit: Option<ExitStatus>,
}

impl Supervised {
    pub fn new(id: PeerId, launch: Launch, descriptors: Vec<OwnedFd>) -> Self {
        Self {
            id,
            launch,
            pid: None,
            descriptors,
            owner: None,
            released: false,
            terminated: false,
            kill_at: None,
            backoff: Backoff::default(),
            restarts: 0,
            last_exit: None,
        }
    }

    /// Sends SIGTERM, and SIGKILL if that is not enough.
    pub fn terminate(&mut self) {
        self.forbid_restart();
        if !self.terminated {
            self.terminated = true;
            self.kill_at = Some(Instant::now() + TERMINATION_GRACE);
            self.signal(Signal::SIGTERM);
            self.signal(Signal::SIGCONT);
        }
    }

    pub fn forbid_restart(&mut self) {
        self.launch.restart = false;
    }

    /// The pid is that of an uncollected child, so it cannot be anyone else's.
    pub fn signal(&self, signal: Signal) {
        if let Some(pid) = self.pid {
            // A command leads its own group, except in its first moments. A job never does.
            let _ = killpg(pid, signal).or_else(|_| kill(pid, signal));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.kill_at.or(self.backoff.retry_at())
    }

    pub fn interest(&self) -> Option<(PeerId, BorrowedFd<'_>)> {
        Some((self.id, self.owner.as_ref()?.as_fd()))
    }

    pub fn status(&self) -> WorkerStatus {
        WorkerStatus {
            pid: self.pid.map(|pid| pid.as_raw().unsigned_abs()),
            index: self.launch.index,
            program: self.program(),
            restarts: self.restarts,
        }
    }

    /// Why this worker makes the daemon degraded, if it does.
    pub fn problem(&self) -> Option<String> {
        let is_failing = self.backoff.is_failing(Instant::now());
        Some(self.describe(self.last_exit.filter(|_| is_failing)?))
    }

    fn program(&self) -> String {
        match &self.launch.program {
            Program::Job => "job".to_owned(),
            Program::Command { argv, .. } => argv[0].to_string_lossy().into_owned(),
        }
    }

    fn describe(&self, status: ExitStatus) -> String {
        let (index, program) = (self.launch.index, quoted(&self.program()));
        format!("worker {index} of {program} ended ({status})")
    }

    fn tell_owner(&self, response: &Response) {
        if let Some(owner) = &self.owner {
            // Two short messages always fit the socket's buffer, and the owner may have gone.
            let _ = send(owner, &wire_form(response), &[]);
        }
    }

    fn held_descriptors(&self) -> usize {
        self.descriptors.len() + usize::from(self.owner.is_some())
    }

    /// In the forked child: runs the worker, and gives its exit code.
    pub fn run(
        &mut self,
        cluster: &Cluster,
        job: Option<Job>,
        report_pipe: Option<OwnedFd>,
    ) -> i32 {
        self.owner = None;
        let index = self.launch.index;
        match &self.launch.program {
            Program::Job => {
                let job = job.expect("`admit` has seen the job");
                let channel = self.descriptors.remove(0).into();
                let context = WorkerContext { index, channel };
                children::run_job(cluster, job, context, report_pipe)
            }
            Program::Command { argv, directory, environment } => {
                let mut command = children::build_command(argv, environment);
                command
                    .current_dir(directory)
                    .env("PAGEPOOL_DATA", cluster.dir().path())
                    .env("PAGEPOOL_WORKER", index.to_string());
                children::run_command(command, &self.descriptors, report_pipe)
            }
        }
    }

    /// Takes note of its first start, and of the connection that waits for its end.
    pub fn launched(&mut self, pid: Pid, owner: Option<UnixStream>) {
        self.started(pid);
        self.owner = owner;
        self.tell_owner(&Response::Launched(pid.as_raw().unsigned_abs()));
    }

    /// Takes in how a later start went.
    pub fn restarted(&mut self, forked: Result<Pid>) {
        match forked {
            Ok(pid) => {
                self.started(pid);
                self.restarts += 1;
            }
            Err(error) => {
                warn!("{error}; trying again in {:?}", self.backoff.failed(Instant::now()))
            }
        }
    }

    fn started(&mut self, pid: Pid) {
        self.pid = Some(pid);
        self.backoff.started(Instant::now());
        if !self.launch.restart {
            self.descriptors.clear();
        }
    }
}

/// The workers of a daemon.
pub struct Workers {
    pub all: Vec<Supervised>,
    /// The descriptors that may be held for them.
    pub descriptor_limit: usize,
}

impl Workers {
    /// Fails unless `launch` is well-formed and there is room for it.
    pub fn admit(&self, launch: &Launch, descriptors: usize, has_job: bool) -> Result<()> {
        let held: usize = self.all.iter().map(Supervised::held_descriptors).sum();
        let refusal = match (&launch.program, descriptors) {
            _ if self.all.len() >= MAX_WORKERS => {
                format!("the daemon supervises at most {MAX_WORKERS} workers")
            }
            _ if held + descriptors > self.descriptor_limit => format!(
                "the daemon has descriptors for only {} workers; restart it with a higher ulimit -n",
                self.all.len()
            ),
            (Program::Job, _) if !has_job => {
                "the daemon has no job for backends to run; give it one with Builder::job"
                    .to_owned()
            }
            (Program::Command { argv, .. }, _) if argv.is_empty() => "no command given".to_owned(),
            (Program::Job, 2) | (Program::Command { .. }, 1 | 4) => return Ok(()),
            _ => "the request has the wrong number of descriptors".to_owned(),
        };
        Err(Error::start(refusal))
    }

    /// Takes in that the owner of a worker has released it, or has gone.
    pub fn hear_owner(&mut self, id: PeerId) {
        let Some(worker) = self.all.iter_mut().find(|worker| worker.id == id) else {
            return;
        };
        match worker.owner.as_mut().map(|owner| owner.read(&mut [0])) {
            Some(Ok(1)) if !worker.released => worker.released = true,
            Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => {}
            _ => {
                worker.owner = None;
                if !worker.released {
                    worker.terminate();
                }
            }
        }
    }

    pub fn child_ended(&mut self, pid: Pid, status: ExitStatus) {
        let Some(worker) = self.all.iter_mut().find(|it| it.pid == Some(pid)) else {
            return;
        };
        (worker.pid, worker.last_exit) = (None, Some(status));
        let ending = worker.describe(status);
        if status.success() || worker.terminated {
            worker.forbid_restart();
            debug!("{ending}");
        } else if worker.launch.restart {
            let pause = worker.backoff.failed(Instant::now());
            warn!("{ending}; starting it again in {pause:?}");
        } else {
            warn!("{ending}");
        }
    }

    /// Forgets the workers that are done, and kills those that are overdue.
    pub fn tend(&mut self) {
        let now = Instant::now();
        self.all.retain_mut(|worker| {
            if worker.kill_at.take_if(|kill_at| *kill_at <= now).is_some() {
                worker.signal(Signal::SIGKILL);
            }
            let is_done = worker.pid.is_none() && !worker.launch.restart;
            if let Some(status) = worker.last_exit.filter(|_| is_done) {
                worker.tell_owner(&Response::Exited(status.into_raw()));
            }
            !is_done
        });
    }

    /// The place of a worker that is due to be started again.
    pub fn due(&self) -> Option<usize> {
        self.all
            .iter()
            .position(|worker| worker.pid.is_none() && worker.backoff.is_due(Instant::now()))
    }
}
