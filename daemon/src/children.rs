//! What the postmaster's children do after the fork. Each entry point returns an exit code.

use std::ffi::OsString;
use std::fs::File;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;
use std::{io, iter};

use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{dup2_stderr, dup2_stdin, dup2_stdout, setsid};
use pagepool::Backend;
use pagepool::internal::control::{Response, encode};
use pagepool::internal::{self as pool, BackendKind, Cluster};
use tracing::{error, warn};

use crate::process::{self, is_terminated_within};
use crate::text::quoted;
use crate::worker::{Job, WorkerContext};

/// A write to a closed socket, or past the limit on file size, must be an error and not a death.
pub const WRITE_SIGNALS: [Signal; 2] = [Signal::SIGPIPE, Signal::SIGXFSZ];

/// The writer's pause after a full round, and its longest when there is nothing to write.
const WRITER_BUSY_PAUSE: Duration = Duration::from_millis(5);
const WRITER_IDLE_PAUSE: Duration = Duration::from_secs(1);

/// Keeps the answer to a check within one message.
const MAX_REPORTED_VIOLATIONS: usize = 1000;

/// What a shell exits with when it cannot execute a command.
const CANNOT_EXECUTE: i32 = 127;

/// The fork has cut this process off from the inherited mapping, so it maps the segment afresh.
fn attach(inherited: &Cluster, kind: BackendKind) -> pagepool::Result<Backend> {
    inherited.reopen()?.attach(kind)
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
    Checkpointer { interval: Duration },
    Writer { pages_per_round: u32 },
}

impl Duty {
    pub fn name(self) -> &'static str {
        match self {
            Self::Checkpointer { .. } => "checkpointer",
            Self::Writer { .. } => "writer",
        }
    }

    pub fn run(self, cluster: &Cluster) -> i32 {
        defer_signals();
        let ended = match self {
            Self::Checkpointer { interval } => attach(cluster, BackendKind::Checkpointer)
                .map(|backend| checkpoint_every(interval, &backend)),
            Self::Writer { pages_per_round } => attach(cluster, BackendKind::Writer)
                .map(|backend| write_cold_pages(pages_per_round, &backend)),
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

fn checkpoint_every(interval: Duration, backend: &Backend) {
    while !is_terminated_within(interval) {
        if let Err(error) = backend.checkpoint() {
            error!("checkpoint failed: {error}");
        }
    }
}

fn write_cold_pages(pages_per_round: u32, backend: &Backend) {
    let mut pause = WRITER_IDLE_PAUSE / 8;
    let mut last_complaint = String::new();
    while !is_terminated_within(pause) {
        pause = match pool::trickle(backend, pages_per_round) {
            Ok(0) => pause * 2,
            Ok(written) if written >= pages_per_round => WRITER_BUSY_PAUSE,
            Ok(_) => pause / 2,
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
    SetPolicy(String),
    ShutDown,
}

impl Task {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Checkpoint => "checkpoint",
            Self::Check => "check",
            Self::SetPolicy(_) => "policy change",
            Self::ShutDown => "stop",
        }
    }

    /// Leaves a [`Response`] in `answer`.
    pub fn run(&self, cluster: &Cluster, mut answer: &File) -> i32 {
        if *self == Self::ShutDown {
            // It must die with the postmaster, or it would retire what the next one adopts.
            block_only([Signal::SIGINT, Signal::SIGHUP]);
        } else {
            defer_signals();
        }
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
            Self::SetPolicy(name) => pool::set_policy(backend, name)?,
            Self::ShutDown => pool::shut_down(backend)?,
            Self::Check => {
                let mut violations = pool::check(backend)?;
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
