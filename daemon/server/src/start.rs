//! The ways to become a daemon: in this process, or in a forked one that reports back.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{dup2_stderr, dup2_stdin, dup2_stdout, setsid};
use pagepool_admin::control::{decode, encode, receive};
use pagepool_engine::sys::standard_streams::open_closed_streams;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tracing::{error, warn};

use crate::error::{Context, Error, Result};
use crate::files::{LOG_FILE, create_data_dir};
use crate::postmaster::{Plan, Postmaster, start_postmaster};
use crate::process::{self, ForkPermit};
use crate::settings::Override;
use crate::settings::stored::check_settings;

/// A start moves a log beyond this size aside.
const LOG_ROTATION_BYTES: u64 = 10 << 20;

/// Makes this process the daemon of `dir`, and returns when it has stopped.
///
/// `overrides` are pairs of a setting's name and value, and win over `pagepool.toml`. The process
/// must have no other thread. The daemon resets its signal handlers and collects all its children:
/// `SIGTERM` and `SIGINT` stop it, and `SIGHUP` reloads the settings. It logs through `tracing`, and
/// tells systemd when it is ready.
pub fn serve(dir: impl AsRef<Path>, overrides: &[(String, String)]) -> Result<()> {
    open_closed_streams().trying_to("open /dev/null")?;
    ForkPermit::single_threaded()?;
    let plan = standalone(dir.as_ref(), overrides)?;
    let mask = SigSet::thread_get_mask().trying_to("read the signal mask")?;
    let served = start_postmaster(plan, &mut Vec::new(), &drop).and_then(|postmaster| {
        if let Err(error) = crate::systemd::announce_readiness() {
            warn!("could not tell NOTIFY_SOCKET that the daemon is ready: {error}");
        }
        postmaster.run()
    });
    mask.thread_set_mask().trying_to("unblock signals")?;
    served
}

/// Starts a daemon that outlives this process and logs to its data directory.
///
/// `force_adoption` takes a leftover segment even if the directory may have been restored since.
pub fn start_detached(dir: &Path, overrides: &[Override], force_adoption: bool) -> Result<Started> {
    let plan = Plan { force_adoption, ..standalone(dir, overrides)? };
    fork_daemon(ForkPermit::single_threaded()?, plan, Inherit::Nothing)
}

fn standalone(dir: &Path, overrides: &[Override]) -> Result<Plan> {
    check_settings(dir, overrides)?;
    Ok(Plan {
        dir: create_data_dir(dir)?.path().to_owned(),
        overrides: overrides.to_vec(),
        job: None,
        owner: None,
        temporary: false,
        force_adoption: false,
    })
}

/// A daemon that is ready.
#[derive(Debug)]
pub struct Started {
    /// The postmaster's process id.
    pub pid: u32,
    /// What its user should know.
    pub warnings: Vec<String>,
}

/// What a forked daemon keeps of its parent's open files.
#[derive(Clone, Copy, PartialEq)]
pub enum Inherit {
    AllFiles,
    /// Standard output and error.
    Output,
    /// Nor the working directory. Output goes to the log file.
    Nothing,
}

/// What a forked daemon tells its parent.
#[derive(Serialize, Deserialize)]
enum Report {
    Ready { warnings: Vec<String> },
    Progress(String),
    AlreadyRunning,
    Failed(String),
}

/// Forks a postmaster and waits until it is ready or has failed.
pub fn fork_daemon(permit: ForkPermit, plan: Plan, inherit: Inherit) -> Result<Started> {
    let dir = plan.dir.clone();
    let (reports, report_end) = UnixStream::pair().trying_to("create a socket pair")?;
    let pid = permit.fork(move || run_forked(plan, inherit, report_end))?;
    let mut messages = messages(&reports).inspect(|report| {
        if let (Report::Progress(line), Inherit::Nothing) = (report, inherit) {
            // Not through `io::stderr`, whose lock another thread may have held at a fork.
            let _ = nix::unistd::write(io::stderr(), format!("{line}\n").as_bytes());
        }
    });
    let failure = match messages.find(|report| !matches!(report, Report::Progress(_))) {
        Some(Report::Ready { warnings }) => {
            let pid = pid.as_raw().unsigned_abs();
            return Ok(Started { pid, warnings });
        }
        Some(Report::AlreadyRunning) => Some(Error::AlreadyRunning { dir }),
        Some(Report::Failed(message)) => Some(Error::start(message)),
        _ => None,
    };
    let status = process::wait_for(pid).map_or_else(String::new, |it| format!(" ({it})"));
    Err(failure.unwrap_or_else(|| {
        Error::start(format!(
            "the daemon died while starting{status}; if memory is short, lower shared_buffers"
        ))
    }))
}

/// Reads one message, and no further. `None` if the stream ends first.
pub(crate) fn read_message<T: DeserializeOwned>(reports: &UnixStream) -> Option<T> {
    messages(reports).next()
}

fn messages<T: DeserializeOwned>(reports: &UnixStream) -> impl Iterator<Item = T> {
    let mut bytes = Vec::new();
    std::iter::from_fn(move || {
        loop {
            if let Some((message, length)) = decode(&bytes).ok()? {
                bytes.drain(..length);
                return Some(message);
            }
            match receive(reports, &mut bytes, &mut Vec::new()) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Ok(0) | Err(_) => return None,
                Ok(_) => {}
            }
        }
    })
}

fn run_forked(plan: Plan, inherit: Inherit, mut report_end: UnixStream) -> i32 {
    let mut warnings = Vec::new();
    let progress =
        |line| _ = encode(&Report::Progress(line)).map(|bytes| (&report_end).write_all(&bytes));
    let started = leave_parent(&plan, inherit, &report_end)
        .and_then(|()| start_postmaster(plan, &mut warnings, &progress));
    let report = match &started {
        Ok(_) => Report::Ready { warnings },
        Err(Error::AlreadyRunning { .. }) => Report::AlreadyRunning,
        Err(error) => Report::Failed(error.to_string()),
    };
    // A parent that has gone needs no report.
    let _ = encode(&report).map(|bytes| report_end.write_all(&bytes));
    drop(report_end);
    match started.and_then(Postmaster::run) {
        Ok(()) => 0,
        // Whoever has inherited this output gets the error from the parent.
        Err(_) if inherit != Inherit::Nothing => 1,
        Err(error) => {
            error!("{error}");
            1
        }
    }
}

fn leave_parent(plan: &Plan, inherit: Inherit, report_end: &UnixStream) -> Result<()> {
    let detach = || -> io::Result<()> {
        open_closed_streams()?;
        // What is aimed at the parent's process group must not keep the daemon from cleaning up.
        setsid()?;
        prctl::set_name(c"pagepool")?;
        if plan.owner.is_some() {
            // Only a prompt to look, since it also comes when the parent *thread* ends.
            prctl::set_pdeathsig(Signal::SIGCHLD)?;
        }
        if inherit != Inherit::AllFiles {
            process::release_inherited_files(report_end)?;
        }
        Ok(dup2_stdin(File::open("/dev/null")?)?)
    };
    detach().trying_to("detach the daemon")?;
    if inherit == Inherit::Nothing {
        let log = plan.dir.join(LOG_FILE);
        redirect_output(&log).trying_to(format!("open {}", log.display()))?;
        std::env::set_current_dir("/").trying_to("leave the working directory")?;
    }
    Ok(())
}

fn redirect_output(path: &Path) -> io::Result<()> {
    if fs::metadata(path).is_ok_and(|log| log.len() > LOG_ROTATION_BYTES) {
        // A racing start may have moved it already.
        let _ = fs::rename(path, path.with_extension("log.old"));
    }
    let mut options = File::options();
    let log = options.append(true).create(true).mode(0o600).open(path)?;
    dup2_stdout(&log)?;
    Ok(dup2_stderr(&log)?)
}
