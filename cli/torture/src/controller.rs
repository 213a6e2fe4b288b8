//! Picks victims, replaces them, and verifies everything at the end.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;
use pagepool::{Backend, Logging};
use pagepool_admin as admin;
use pagepool_admin::{Census, Statistics};
use pagepool_cli_support::output;
use pagepool_cli_support::output::Failure;
use pagepool_cli_support::random::Random;
use pagepool_engine::cluster::{Cluster, DataDir};
use pagepool_engine::storage;
use pagepool_server::{ForkPermit, ProcessHandle, collect_any_child, frames_override, wait_for};

use super::daemon::Mortal;
use super::ledger::{ACCOUNTS, BOOKS, GROUP, Ledger};
use super::names::Names;
use super::oracle::Oracle;
use super::worker;
use super::{Args, Report, WORKERS};

/// Twice what the workers can hold at once.
const FRAMES: u32 = 2 * (WORKERS * GROUP) as u32;
/// Room for two named pools, and still fewer than the accounts.
const FRAMES_WITH_POOLS: u32 = 2 * FRAMES;
/// The most operations between two blows.
const MAX_GAP: u32 = 100;
/// With a process stopped the others may all be waiting for it, so a gap also ends after this.
const STOPPED_GAP: Duration = Duration::from_millis(3);
/// Longer than `lock_timeout`, so that a waiter gets to say what it waits for.
const STALL: Duration = Duration::from_secs(90);

/// How often progress is logged where there is no terminal for a bar.
const NOTE_INTERVAL: Duration = Duration::from_secs(10);

struct Controller<'a> {
    names: Names,
    oracle: &'a Oracle,
    cluster: Cluster,
    /// `None` for a user's daemon, whose processes are left alone.
    daemon: Option<Mortal>,
    workers: Vec<(Ledger, Option<Pid>)>,
    stopped: Option<ProcessHandle>,
    random: Random,
    report: Report,
}

pub fn torture(dir: Option<&Path>, args: &Args, seed: u64) -> Result<Report, Failure> {
    let started = Instant::now();
    // Read between blows, so that an interrupted run still cleans up.
    let endings = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    endings.thread_block()?;
    let endings = SignalFd::with_flags(&endings, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
    // The children of a killed daemon become ours to collect.
    prctl::set_child_subreaper(true)?;
    let oracle = Oracle::new()?;
    let mut controller = Controller::new(dir, args, seed, &oracle)?;

    let progress = output::progress_bar(args.kills.into(), "kills");
    let mut last_note = started;
    while controller.report.kills < args.kills && oracle.has_violation.load(SeqCst) == 0 {
        if endings.read_signal()?.is_some() {
            return Err(Failure::with_code(130, "interrupted"));
        }
        controller.let_work()?;
        controller.strike()?;
        progress.set_position(controller.report.kills.into());
        if progress.is_hidden() && last_note.elapsed() > NOTE_INTERVAL {
            output::note(&format!("{} of {} kills", controller.report.kills, args.kills));
            last_note = Instant::now();
        }
    }
    progress.finish_and_clear();
    if let Err(failure) = controller.conclude() {
        oracle.report(&format!("at the end: {}", failure.message()));
    }

    let details = oracle.violations()?;
    Ok(Report {
        operations: oracle.operations(),
        cache_hits: oracle.cache.hits.load(SeqCst),
        thread_calls: oracle.threads.calls.load(SeqCst),
        interrupted_syncs: oracle.interrupted_syncs.load(SeqCst),
        seconds: started.elapsed().as_secs_f64(),
        violations: details.len(),
        details,
        ..std::mem::take(&mut controller.report)
    })
}

fn handle(pid: Option<Pid>) -> Option<ProcessHandle> {
    ProcessHandle::open(pid?)
}

impl<'a> Controller<'a> {
    fn new(
        dir: Option<&Path>,
        args: &Args,
        seed: u64,
        oracle: &'a Oracle,
    ) -> Result<Self, Failure> {
        let settings = [
            ("max_backends", "20"),
            ("max_relations", "16"),
            ("checkpoint_timeout", "1s"),
            ("lock_timeout", "60s"),
            ("log_file_size", "256kB"),
            ("max_log_size", "4MB"),
            ("log_flush_interval", "20ms"),
            ("direct_io", if args.direct_io { "on" } else { "off" }),
        ];
        let settings = settings
            .into_iter()
            .chain(args.policy.into_iter().flat_map(|policy| policy.settings()));
        let mut settings =
            Vec::from_iter(settings.map(|(name, value)| (name.to_owned(), value.to_owned())));
        let evicts = args.policy.is_none_or(|chosen| chosen.policy.evicts());
        settings.push(frames_override(
            if evicts { FRAMES_WITH_POOLS } else { 2 * ACCOUNTS + BOOKS }.into(),
        ));
        let daemon = dir.is_none().then(|| Mortal::new(settings)).transpose()?;
        let dir = dir.or(daemon.as_ref().map(Mortal::dir)).ok_or("no data directory")?.to_owned();
        let backend = pagepool::connect(&dir)?;
        if args.direct_io && daemon.is_none() {
            return Err(Failure::usage(
                "--direct-io is for a throwaway daemon; leave it or -D out",
            ));
        }
        let pool = backend.stats().pools.remove(0);
        if pool.nbuffers < FRAMES.into()
            || args.policy.is_some_and(|policy| policy.name() != pool.policy)
        {
            return Err(Failure::usage(format!(
                "the daemon has {} frames and the policy {}; torture needs {FRAMES} frames, and no other --policy",
                pool.nbuffers, pool.policy
            )));
        }
        let now = std::time::SystemTime::UNIX_EPOCH.elapsed()?.as_nanos();
        let names = Names {
            dir,
            prefix: format!("torture-{now:x}"),
            may_administer: daemon.is_some() && evicts,
            logging: if args.logged { Logging::Checksummed } else { Logging::Unlogged },
            has_cache: admin::cluster(&backend).policies()?.named(&pool.policy)?.evicts(),
        };
        let accounts = backend.create(&names.accounts())?;
        accounts.set_logging(names.logging).and_then(|()| accounts.extend(ACCOUNTS))?;
        for name in (0..BOOKS).map(|book| names.book(book)) {
            fs::write(names.dir.join(&name), &name)?;
        }
        Ok(Self {
            names,
            oracle,
            cluster: admin::cluster(&backend).clone(),
            daemon,
            workers: (0..WORKERS).map(|worker| (Ledger::new(seed, worker), None)).collect(),
            stopped: None,
            random: Random::new(seed),
            report: Report { seed, policy: pool.policy, ..Report::default() },
        })
    }

    fn replace_dead_workers(&mut self) -> Result<(), Failure> {
        while let Some((pid, status)) = collect_any_child() {
            let worker = self.workers.iter_mut().find(|worker| worker.1 == Some(pid));
            let is_daemon = self.daemon.as_mut().is_some_and(|daemon| daemon.forget(pid));
            if worker.map(|worker| worker.1 = None).is_some() && status.code() != Some(1)
                || is_daemon
            {
                self.oracle.report(&format!("process {pid} ended by itself ({status})"));
            }
        }
        for (ledger, pid) in self.workers.iter_mut().filter(|worker| worker.1.is_none()) {
            ledger.advance_to(self.oracle.acknowledged[ledger.worker].load(SeqCst));
            *pid = Some(ForkPermit::single_threaded()?.fork(|| {
                let _ = prctl::set_pdeathsig(Signal::SIGKILL);
                let outcome = worker::work(&self.names, self.oracle, ledger.clone());
                let report = |failure: &Failure| {
                    self.oracle.report(&format!("worker {}: {}", ledger.worker, failure.message()))
                };
                outcome.inspect_err(report).is_err().into()
            })?);
        }
        Ok(())
    }

    /// Waits for operations rather than for time, so that a busy machine makes no run easier.
    fn let_work(&mut self) -> Result<(), Failure> {
        self.replace_dead_workers()?;
        let (goal, started) =
            (self.oracle.operations() + u64::from(self.random.below(MAX_GAP)), Instant::now());
        while self.oracle.operations() < goal && self.oracle.has_violation.load(SeqCst) == 0 {
            if self.stopped.is_some() && started.elapsed() > STOPPED_GAP {
                break;
            }
            if started.elapsed() > STALL {
                self.oracle.report("the workers make no progress");
            }
            std::thread::sleep(Duration::from_micros(self.random.below(300).into()));
        }
        Ok(())
    }

    fn thaw(&mut self) {
        if let Some(process) = self.stopped.take() {
            process.signal(Signal::SIGCONT);
        }
    }

    fn child_of_daemon(&mut self) -> Option<ProcessHandle> {
        let mut children = self.cluster.backends();
        children.retain(|backend| !backend.kind.is_client());
        let child = children.get(self.random.below(children.len() as u32) as usize)?;
        self.daemon.as_ref()?.child(child.pid)
    }

    fn strike(&mut self) -> Result<(), Failure> {
        let worker = self.random.below(WORKERS as u32) as usize;
        if self.random.below(2) == 0 {
            self.thaw();
        }
        match (self.random.below(1000), &mut self.daemon) {
            (..150, daemon) => {
                let target = match self.random.below(4) {
                    0 => handle(daemon.as_ref().and_then(Mortal::pid)),
                    1 => self.child_of_daemon(),
                    _ => handle(self.workers[worker].1),
                };
                self.thaw();
                self.stopped = target.filter(|target| target.signal(Signal::SIGSTOP));
                self.report.stops += u32::from(self.stopped.is_some());
            }
            (..158, Some(daemon)) => {
                self.oracle.daemon_kills.fetch_add(1, SeqCst);
                daemon.kill_and_restart()?;
                self.report.daemon_kills += 1;
            }
            (..260, Some(_)) => {
                let killed = self.child_of_daemon().map(|child| child.signal(Signal::SIGKILL));
                self.report.child_kills += u32::from(killed == Some(true));
            }
            _ => self.report.worker_kills += u32::from(self.kill_worker(worker)),
        }
        self.report.kills =
            self.report.worker_kills + self.report.child_kills + self.report.daemon_kills;
        Ok(())
    }

    fn kill_worker(&mut self, worker: usize) -> bool {
        let status = self.workers[worker]
            .1
            .take()
            .and_then(|pid| kill(pid, Signal::SIGKILL).ok().and(wait_for(pid)));
        let was_killed =
            status.is_some_and(|status| status.signal() == Some(Signal::SIGKILL as i32));
        if let Some(status) = status.filter(|status| !was_killed && status.code() != Some(1)) {
            self.oracle.report(&format!("worker {worker} ended by itself ({status})"));
        }
        was_killed
    }

    /// Lets the workers finish, then checks the segment, and the files after a stop.
    fn conclude(&mut self) -> Result<(), Failure> {
        self.thaw();
        if self.oracle.has_violation.load(SeqCst) != 0 {
            return Ok(());
        }
        self.replace_dead_workers()?;
        self.oracle.is_over.store(1, SeqCst);
        for (ledger, pid) in &mut self.workers {
            if !pid.take().and_then(wait_for).is_some_and(|status| status.success()) {
                return Err(format!("worker {} failed", ledger.worker).into());
            }
            ledger.advance_to(self.oracle.acknowledged[ledger.worker].load(SeqCst));
        }
        let backend = pagepool::connect(&self.names.dir)?;
        if self.daemon.is_some() && self.names.logging != Logging::Unlogged {
            self.verify_recovery(&backend)?;
        }
        worker::forgiving_interruptions(&backend, self.oracle, || backend.checkpoint())?;
        // The daemon's children may hold a page for a moment.
        let is_settled =
            || backend.stats().pools.iter().all(|pool| pool.nbuffers == pool.target_buffers);
        if self.names.may_administer
            && !(0..100).any(|_| admin::named_pools::settle(&backend).is_ok() && is_settled())
        {
            return Err("a pool has not got its size, though nothing is pinned".into());
        }
        admin::check(&backend)?.iter().for_each(|broken| self.oracle.report(broken));
        if let Some(daemon) = &mut self.daemon {
            let clients =
                self.cluster.backends().into_iter().filter(|backend| backend.kind.is_client());
            if clients.count() != 1 || self.cluster.frames().iter().any(|frame| frame.pins > 0) {
                return Err("a slot or a pin has leaked".into());
            }
            daemon.stop()?;
        }
        self.verify_files(&self.names.dir)
    }

    fn verify_files(&self, dir: &Path) -> Result<(), Failure> {
        let accounts = fs::read(dir.join(self.names.accounts()))?;
        for (ledger, _) in &self.workers {
            let scratch = fs::read(dir.join(self.names.scratch(ledger.worker))).ok();
            ledger.verify(&worker::holdings(&accounts, scratch.as_deref(), ledger.worker)?)?;
        }
        match storage::verify(&DataDir::open(dir)?)?
            .iter()
            .flatten()
            .find(|it| !it.damaged.is_empty())
        {
            Some(file) => Err(format!("{} does not match its checksums", file.name).into()),
            None => Ok(()),
        }
    }

    /// Checks what the files and the log give without the segment.
    fn verify_recovery(&self, backend: &Backend) -> Result<(), Failure> {
        backend.batch()?.commit_durable()?;
        let (copy, log) = (tempfile::tempdir()?, storage::LogFiles::lock(&backend.as_ref().slot)?);
        // The lock keeps the log's start still, so whatever is written meanwhile is replayed too.
        for entry in fs::read_dir(&self.names.dir)? {
            let entry = entry?;
            if entry.file_type()?.is_file() {
                fs::copy(entry.path(), copy.path().join(entry.file_name()))?;
            }
        }
        drop(log);
        storage::recover(&DataDir::open(copy.path())?, &mut |_, _| ())?;
        self.verify_files(copy.path())
    }

    fn drop_relations(&self, backend: &Backend) {
        let books = (0..BOOKS).map(|book| self.names.book(book));
        let scratches = (0..WORKERS).map(|worker| self.names.scratch(worker));
        let names = &self.names;
        let others = [names.accounts(), names.cache(), names.answers(), names.runs()];
        for name in scratches.chain(books).chain(others) {
            // A worker's relation need not exist.
            let _ = backend.drop_relation(&name);
        }
    }
}

impl Drop for Controller<'_> {
    fn drop(&mut self) {
        self.thaw();
        (0..WORKERS).for_each(|worker| _ = self.kill_worker(worker));
        if self.daemon.take().is_some() {
            // The daemon's children end with it.
            while nix::sys::wait::wait().is_ok() {}
        } else if let Ok(backend) = pagepool::connect(&self.names.dir) {
            self.drop_relations(&backend);
        }
    }
}
