//! What the postmaster's children do after the fork. Each entry point returns an exit code.

use std::cell::Cell;
use std::ffi::OsString;
use std::fs::File;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{io, iter};

use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{dup2_stderr, dup2_stdin, dup2_stdout, setsid};
use pagepool::Backend;
use pagepool_admin as admin;
use pagepool_admin::ResidentSet;
use pagepool_admin::control::{Response, encode};
use pagepool_engine::cluster::{BackendKind, Cluster};
use pagepool_text::quoted;
use tracing::{error, info, warn};

use crate::checkpointer::checkpoint_every;
use crate::process::{self, is_terminated_within};
use crate::settings::PoolSettings;
use crate::worker::{Job, WorkerContext};

/// A write to a closed socket, or past the limit on file size, must be an error and not a death.
pub const WRITE_SIGNALS: [Signal; 2] = [Signal::SIGPIPE, Signal::SIGXFSZ];

/// The writer's shortest pause, and its longest when there is nothing to write.
const WRITER_BUSY_PAUSE: Duration = Duration::from_micros(500);
const WRITER_IDLE_PAUSE: Duration = Duration::from_secs(1);

/// Keeps the answer to a check within one message.
const MAX_REPORTED_VIOLATIONS: usize = 1000;

/// What a shell exits with when it cannot execute a command.
const CANNOT_EXECUTE: i32 = 127;

/// The fork has cut this process off from the inherited mapping, so it maps the segment afresh.
fn attach(inherited: &Cluster, kind: BackendKind) -> pagepool::Result<Backend> {
    admin::attach(&inherited.reopen()?, kind)
}

fn block_only(signals: impl IntoIterator<Item = Signal>) {
    // Setting a valid mask cannot fail.
    let _ = SigSet::from_iter(signals).thread_set_mask();
}

/// A sync that a death cuts short counts as failed, so the daemon's own children take SIGTERM only
/// between rounds. What a terminal sends to the whole process group is for the postmaster.
fn defer_signals() {
    block_only([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]);
}

/// The job of a child that runs for as long as the daemon does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Duty {
    /// `max_log` is in bytes, and `None` while the redo log is not used.
    Checkpointer {
        interval: Duration,
        max_log: Option<u64>,
    },
    LogWriter {
        interval: Duration,
    },
    Writer {
        pool: u8,
        pace: Pace,
    },
}

/// How much a writer writes at a time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pace {
    pub pages_per_round: u32,
    /// Pages after which the kernel is told to write to disk; zero for never.
    pub flush_after: u64,
}

impl Duty {
    /// Whether one of the two is the other's successor.
    pub fn is_same_job(self, other: Self) -> bool {
        match (self, other) {
            (Self::Writer { pool, .. }, Self::Writer { pool: other, .. }) => pool == other,
            _ => self.name() == other.name(),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Checkpointer { .. } => "checkpointer",
            Self::LogWriter { .. } => "log writer",
            Self::Writer { .. } => "writer",
        }
    }

    pub fn run(self, cluster: &Cluster) -> i32 {
        defer_signals();
        let ended = match self {
            Self::Checkpointer { interval, max_log } => attach(cluster, BackendKind::Checkpointer)
                .map(|backend| checkpoint_every(interval, max_log, &backend)),
            Self::LogWriter { interval } => attach(cluster, BackendKind::LogWriter)
                .map(|backend| flush_log_every(interval, &backend)),
            Self::Writer { pool, pace } => attach(cluster, BackendKind::Writer)
                .map(|backend| write_cold_pages(pool, pace, &backend)),
        };
        match ended {
            // A stop may come before this child has had its first turn.
            Ok(()) | Err(pagepool::Error::Stopping | pagepool::Error::Stopped) => 0,
            Err(error) => {
                error!("the {} cannot start: {error}", self.name());
                1
            }
        }
    }
}

fn flush_log_every(interval: Duration, backend: &Backend) {
    let (mut last_complaint, mut began) = (None, Instant::now());
    while !is_terminated_within(interval.saturating_sub(began.elapsed())) {
        began = Instant::now();
        let complaint = admin::redo::tend(backend).err().map(|error| error.to_string());
        if let Some(complaint) = complaint.as_ref().filter(|_| complaint != last_complaint) {
            warn!("the log writer failed: {complaint}");
        }
        last_complaint = complaint;
    }
}

fn write_cold_pages(pool: u8, pace: Pace, backend: &Backend) {
    let (mut pause, mut unflushed) = (WRITER_IDLE_PAUSE / 8, 0);
    let mut last_tidied = Instant::now();
    let (mut last_complaint, mut last_settled) = (String::new(), Instant::now());
    while !is_terminated_within(pause) {
        let mut round = || -> pagepool::Result<u32> {
            if last_tidied.elapsed() >= WRITER_IDLE_PAUSE {
                last_tidied = Instant::now();
                admin::close_idle_files(backend);
            }
            // The default pool always has a writer, so that one hands over the frames of all.
            if pool == 0 && last_settled.elapsed() >= WRITER_IDLE_PAUSE / 2 {
                last_settled = Instant::now();
                admin::named_pools::settle(backend)?;
            }
            let written = admin::trickle(backend, pool, pace.pages_per_round)?;
            unflushed += u64::from(written);
            if (1..=unflushed).contains(&pace.flush_after) {
                admin::start_disk_writes(backend);
                unflushed = 0;
            }
            Ok(written)
        };
        // It aims at rounds of a quarter to a half of the limit, which leaves room for a burst.
        pause = match round() {
            Ok(written) if written >= pace.pages_per_round => WRITER_BUSY_PAUSE,
            Ok(written) if written >= pace.pages_per_round / 2 => pause / 2,
            Ok(0) => pause * 2,
            Ok(written) if written < pace.pages_per_round / 8 => {
                (pause * 5 / 4).min(WRITER_IDLE_PAUSE / 50)
            }
            Ok(_) => pause,
            Err(error) => {
                let complaint = error.to_string();
                if complaint != last_complaint {
                    warn!("background write failed: {complaint}");
                    last_complaint = complaint;
                }
                WRITER_IDLE_PAUSE
            }
        }
        .clamp(WRITER_BUSY_PAUSE, WRITER_IDLE_PAUSE);
    }
}

/// Work that may wait on a lock or a disk, so that a child does it for the postmaster.
#[derive(Clone, Debug, PartialEq)]
pub enum Task {
    Checkpoint,
    Check,
    Configure(PoolSettings),
    /// Loads what was resident at the last stop.
    Prewarm,
    ShutDown {
        remembers_pages: bool,
    },
}

impl Task {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Checkpoint => "checkpoint",
            Self::Check => "check",
            Self::Configure(_) => "change of pools",
            Self::Prewarm => "prewarm",
            Self::ShutDown { .. } => "stop",
        }
    }

    pub fn is_shut_down(&self) -> bool {
        matches!(self, Self::ShutDown { .. })
    }

    /// Leaves a [`Response`] in `answer`.
    pub fn run(&self, cluster: &Cluster, mut answer: &File) -> i32 {
        defer_signals();
        let outcome = attach(cluster, BackendKind::Maintenance).and_then(|it| self.perform(&it));
        let response = match outcome {
            Ok(notes) => Response::Done(notes),
            Err(error) => Response::Failed(format!("{} failed: {error}", self.name())),
        };
        let answered = encode(&response).is_ok_and(|bytes| answer.write_all(&bytes).is_ok());
        i32::from(!answered)
    }

    fn perform(&self, backend: &Backend) -> pagepool::Result<Vec<String>> {
        match self {
            Self::Checkpoint => backend.checkpoint()?,
            Self::Configure(settings) => {
                return Ok(settings
                    .apply(backend)?
                    .iter()
                    .map(|warning| format!("warning: {warning}"))
                    .collect());
            }
            Self::Prewarm => {
                let goes_on = || !is_terminated_within(Duration::ZERO);
                if let Some(pages) = ResidentSet::take(admin::cluster(backend)) {
                    info!(
                        "loaded {} pages that were resident at the last stop",
                        pages.load(backend, goes_on)
                    );
                }
            }
            Self::ShutDown { remembers_pages } => {
                let pages = remembers_pages.then(|| ResidentSet::of(admin::cluster(backend)));
                // The postmaster has died or given up on the stop, so clients are to carry on.
                let was_terminated = Cell::new(false);
                backend.as_ref().slot.set_interruption(move || {
                    was_terminated
                        .set(was_terminated.get() || is_terminated_within(Duration::ZERO));
                    was_terminated.get()
                });
                admin::shut_down(backend)?;
                if let Some(Err(error)) = pages.map(|pages| pages.save(admin::cluster(backend))) {
                    warn!("the next start will be cold: {error}");
                }
            }
            Self::Check => {
                let mut violations = admin::check(backend)?;
                let found = violations.len();
                if found > MAX_REPORTED_VIOLATIONS {
                    violations.truncate(MAX_REPORTED_VIOLATIONS);
                    violations.push(format!("and more: {found} in all"));
                }
                return Ok(violations);
            }
        }
        Ok(Vec::new())
    }
}

/// Tells whoever asked for a worker, or else the log, why it cannot run.
fn report(pipe: Option<OwnedFd>, problem: &str) {
    if pipe.is_none_or(|pipe| File::from(pipe).write_all(problem.as_bytes()).is_err()) {
        error!("{problem}");
    }
}

/// Runs the closure of an embedded daemon.
pub fn run_job(
    cluster: &Cluster,
    job: Job,
    mut context: WorkerContext,
    report_pipe: Option<OwnedFd>,
) -> i32 {
    block_only(iter::empty());
    let backend = match attach(cluster, BackendKind::Backend) {
        Ok(backend) => backend,
        Err(error) => {
            report(report_pipe, &error.to_string());
            return 1;
        }
    };
    drop(report_pipe);
    let Err(error) = job(backend, &mut context) else {
        return 0;
    };
    // Not through `io::stderr`, whose lock another thread may have held at the first fork.
    let line = format!("backend {} failed: {error}\n", context.index());
    let _ = nix::unistd::write(io::stderr(), line.as_bytes());
    1
}

/// The command that runs `argv`, which must not be empty, with exactly this environment.
pub fn build_command(argv: &[OsString], environment: &[(OsString, OsString)]) -> Command {
    let mut command = Command::new(&argv[0]);
    command.args(&argv[1..]).env_clear();
    command.envs(environment.iter().cloned());
    command
}

/// Becomes `command`. Without `stdio` it reads nothing and writes to the daemon's log.
pub fn run_command(mut command: Command, stdio: &[OwnedFd], report_pipe: Option<OwnedFd>) -> i32 {
    let prepare = || -> io::Result<()> {
        // A group of its own lets a stop reach the command's children too.
        setsid()?;
        if let [input, output, errors] = stdio {
            dup2_stdin(input)?;
            dup2_stdout(output)?;
            dup2_stderr(errors)?;
        } else {
            dup2_stdin(File::open("/dev/null")?)?;
            dup2_stdout(io::stderr())?;
        }
        process::close_others_on_exec()
    };
    process::reset_signal_handlers(&[]);
    block_only(iter::empty());
    let error = prepare().err().unwrap_or_else(|| command.exec());
    let program = quoted(&command.get_program().to_string_lossy());
    report(report_pipe, &format!("cannot execute {program}: {error}"));
    CANNOT_EXECUTE
}
