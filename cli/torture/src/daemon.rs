//! A throwaway daemon that can be killed and started again.

use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, Instant};

use nix::sys::prctl;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, dup2_stderr, setsid};
use pagepool_admin::control;
use pagepool_admin::control::StopMode;
use pagepool_cli_support::output::Failure;
use pagepool_engine::cluster::Cluster;
use pagepool_server::{ForkPermit, LOG_FILE, Override, ProcessHandle, wait_for};
use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_secs(60);

pub struct Mortal {
    dir: TempDir,
    settings: Vec<Override>,
    pid: Option<Pid>,
    /// Its segment, under `/dev/shm`.
    segment: Option<String>,
}

impl Mortal {
    pub fn new(settings: Vec<Override>) -> Result<Self, Failure> {
        let mut daemon = Self {
            dir: TempDir::with_prefix("pagepool-torture-")?,
            settings,
            pid: None,
            segment: None,
        };
        let cluster = daemon.start()?;
        let control::Response::Status(status) =
            control::call(cluster.dir(), &control::Request::Status, PATIENCE)?
        else {
            return Err("the daemon gave no status".into());
        };
        daemon.segment = status.segment_name;
        match daemon.segment {
            Some(_) => Ok(daemon),
            None => Err("/dev/shm has no room for a segment that outlives its daemon".into()),
        }
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn pid(&self) -> Option<Pid> {
        self.pid
    }

    fn start(&mut self) -> Result<Cluster, Failure> {
        let log_path = self.dir().join(LOG_FILE);
        let log = File::create(&log_path)?;
        self.pid = Some(ForkPermit::single_threaded()?.fork(|| {
            // Out of reach of Ctrl-C, and stopping by itself if the command is killed.
            let _ = (setsid(), prctl::set_pdeathsig(Signal::SIGTERM), dup2_stderr(&log));
            let served = pagepool_daemon::serve(self.dir(), &self.settings);
            served.inspect_err(|error| tracing::error!("{error}")).is_err().into()
        })?);
        let started = Instant::now();
        loop {
            match Cluster::connect(self.dir()) {
                Err(_) if started.elapsed() < PATIENCE => {
                    std::thread::sleep(Duration::from_micros(200))
                }
                Err(_) => {
                    return Err(format!(
                        "the daemon did not start: {}",
                        fs::read_to_string(log_path)?
                    )
                    .into());
                }
                Ok(cluster) => return Ok(cluster),
            }
        }
    }

    /// Whether `ended`, which has been collected, was the daemon.
    pub fn forget(&mut self, ended: Pid) -> bool {
        self.pid.take_if(|pid| *pid == ended).is_some()
    }

    fn kill(&mut self) {
        if let Some(pid) = self.pid.take() {
            let _ = kill(pid, Signal::SIGKILL);
            wait_for(pid);
        }
    }

    pub fn kill_and_restart(&mut self) -> Result<(), Failure> {
        self.kill();
        self.start().map(drop)
    }

    /// A handle on `pid` if it is a child of the daemon.
    pub fn child(&self, pid: u32) -> Option<ProcessHandle> {
        let handle = ProcessHandle::open(Pid::from_raw(pid.cast_signed()))?;
        let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        let parent = status.lines().find_map(|line| line.strip_prefix("PPid:"))?;
        (parent.trim().parse() == Ok(self.pid?.as_raw())).then_some(handle)
    }

    pub fn stop(&mut self) -> Result<(), Failure> {
        control::request_stop(&control::open_data_dir(self.dir())?, StopMode::Fast, PATIENCE)?;
        self.pid.take().and_then(wait_for);
        Ok(())
    }
}

impl Drop for Mortal {
    fn drop(&mut self) {
        self.kill();
        if let Some(name) = &self.segment {
            let _ = nix::sys::mman::shm_unlink(name.as_str());
        }
    }
}
