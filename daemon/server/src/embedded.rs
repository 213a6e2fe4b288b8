//! A daemon that belongs to the program that starts it.

use std::fmt::{self, Display};
use std::path::{self, Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, result};

use nix::unistd::{Pid, getpid};
use pagepool::Backend;
use pagepool_admin::control;
use pagepool_admin::control::{Program, StopMode};
use pagepool_engine::cluster::DataDir;
use pagepool_engine::sys::fork::has_mapped_segment;
use pagepool_engine::sys::standard_streams::StreamsPlugged;
use tracing::warn;

use crate::error::{Context, Error, Result};
use crate::files::create_data_dir;
use crate::postmaster::Plan;
use crate::process::{self, ForkPermit};
use crate::settings::stored::check_settings;
use crate::settings::{Override, frames_override};
use crate::start::{Inherit, fork_daemon};
use crate::worker::{self, Job, WORK_TIMEOUT, Worker, WorkerContext};

/// The settings and the job of a [`Daemon`] that is about to start.
#[must_use]
pub struct Builder {
    /// None for a temporary directory.
    dir: Option<PathBuf>,
    overrides: Vec<Override>,
    job: Option<Job>,
}

impl Builder {
    /// Sets a setting, as `ctl start -c NAME=VALUE` does. A bad one makes the start fail.
    pub fn set(mut self, name: impl Into<String>, value: impl Display) -> Self {
        self.overrides.push((name.into(), value.to_string()));
        self
    }

    /// Sets the size of the pool in frames, as `ctl start -B` does.
    pub fn frames(mut self, frames: u32) -> Self {
        self.overrides.push(frames_override(frames.into()));
        self
    }

    /// Sets what the backends of [`Daemon::fork_backends`] run.
    ///
    /// Each runs in a process of its own, on a copy of this program's memory as it was at the
    /// start. It exits with 0 for `Ok`, with 1 for an error, which it prints, and with 101 for a
    /// panic. Exit handlers do not run, so flush what you have buffered.
    pub fn job<F>(mut self, job: F) -> Self
    where
        F: FnOnce(Backend, &mut WorkerContext) -> result::Result<(), Box<dyn std::error::Error>>
            + 'static,
    {
        self.job = Some(Box::new(job));
        self
    }

    /// Forks the daemon and returns when it is ready.
    ///
    /// Call it before starting any thread: with other threads it fails with
    /// [`Error::MultiThreaded`](crate::Error::MultiThreaded). A daemon with a job keeps a copy of
    /// this process's open files, for the job to use, and must start before this process
    /// connects to any daemon.
    pub fn start(self) -> Result<Daemon> {
        let _plugged = StreamsPlugged::now();
        let inherit = match self.job {
            // The job could have captured a reference to a page, which the fork would blank.
            Some(_) if has_mapped_segment() => return Err(Error::Attached),
            Some(_) => Inherit::AllFiles,
            None => Inherit::Output,
        };
        self.fork(ForkPermit::single_threaded()?, inherit)
    }

    /// As [`start`](Self::start), in a process that may have other threads, such as a test.
    ///
    /// The daemon keeps none of this process's open files but standard output and error.
    ///
    /// # Safety
    ///
    /// Only the calling thread lives on in the daemon, which is far from async-signal-safe. So the
    /// allocator must survive a fork, as those of glibc and musl do; no other thread may be
    /// changing the environment or using the `tracing` subscriber; and the job must not use a lock
    /// or data that another thread may hold or be changing, standard output's lock included,
    /// nor a reference to a page.
    #[allow(unsafe_code)]
    pub unsafe fn start_unchecked(self) -> Result<Daemon> {
        let _plugged = StreamsPlugged::now();
        // SAFETY: this function's contract covers all that the daemon touches.
        self.fork(unsafe { ForkPermit::unchecked() }, Inherit::Output)
    }

    fn fork(self, permit: ForkPermit, inherit: Inherit) -> Result<Daemon> {
        let mut scratch = None;
        let dir = match &self.dir {
            Some(dir) => dir,
            None => {
                let created = tempfile::TempDir::with_prefix("pagepool-");
                let created = created.trying_to("create a temporary directory")?;
                scratch.insert(created).path()
            }
        };
        let dir = path::absolute(dir).trying_to("find the data directory")?;
        check_settings(&dir, &self.overrides)?;
        create_data_dir(&dir)?;
        let temporary = scratch.is_some();
        let plan = Plan {
            dir: dir.clone(),
            overrides: self.overrides,
            job: self.job,
            owner: Some(getpid()),
            temporary,
            force_adoption: false,
        };
        let started = fork_daemon(permit, plan, inherit)?;
        let _removed_by_the_daemon = scratch.map(tempfile::TempDir::keep);
        Ok(Daemon {
            dir,
            pid: started.pid,
            owner: getpid(),
            temporary,
            ended: AtomicBool::new(false),
        })
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_struct("Builder")
            .field("dir", &self.dir)
            .field("overrides", &self.overrides)
            .finish_non_exhaustive()
    }
}

/// A daemon in a child process. It stops when this is dropped, or when this process dies.
///
/// If such a stop cannot write every page, the daemon exits all the same, as with
/// `ctl stop -m immediate`. Call [`stop`](Self::stop) to see the error and keep the daemon.
#[derive(Debug)]
pub struct Daemon {
    dir: PathBuf,
    pid: u32,
    /// A forked copy of this value must not stop the daemon.
    owner: Pid,
    temporary: bool,
    ended: AtomicBool,
}

impl Daemon {
    /// A daemon for the data directory `dir`, which is created if need be.
    pub fn builder(dir: impl AsRef<Path>) -> Builder {
        Builder { dir: Some(dir.as_ref().to_owned()), overrides: Vec::new(), job: None }
    }

    /// A throwaway daemon, whose directory and memory go when it does.
    pub fn temporary() -> Builder {
        let builder = Builder { dir: None, overrides: Vec::new(), job: None };
        builder.set("shared_memory_type", "memfd")
    }

    /// The data directory, through which any process of this user can connect.
    pub fn data_dir(&self) -> &Path {
        &self.dir
    }

    /// The postmaster's process id.
    pub fn pid(&self) -> u32 {
        self.pid
    }

    /// Attaches this thread to the pool.
    pub fn connect(&self) -> Result<Backend> {
        Ok(pagepool::connect(&self.dir)?)
    }

    /// Has the daemon fork `count` backends that run the [job](Builder::job), and returns when all
    /// are attached. If one cannot attach, the others are ended.
    pub fn fork_backends(&self, count: u32) -> Result<Vec<Worker>> {
        worker::start_workers(&self.dir, count, &Program::Job)
    }

    /// Ends the workers, writes every dirty page and waits for the daemon to exit.
    ///
    /// If a page cannot be written this fails and the daemon goes on. Stopping twice is no error,
    /// and in a forked child it does nothing.
    pub fn stop(&self) -> Result<()> {
        self.stop_in(StopMode::Fast)
    }

    fn stop_in(&self, mode: StopMode) -> Result<()> {
        if self.ended.load(Ordering::Relaxed) || getpid() != self.owner {
            return Ok(());
        }
        let pid = Pid::from_raw(self.pid.cast_signed());
        // By now another daemon may serve the directory, and that one is not ours to stop.
        if process::is_running_child(pid) {
            let stop = |dir| control::request_stop(&dir, mode, WORK_TIMEOUT);
            match DataDir::open(&self.dir).and_then(stop) {
                Ok(_) | Err(pagepool::Error::NotRunning { .. }) => {}
                // It notices within a second that its directory is gone, and exits.
                Err(_) if !self.dir.exists() => {}
                Err(error) => return Err(error.into()),
            }
        }
        if !self.ended.swap(true, Ordering::Relaxed) {
            process::wait_for(pid);
            if self.temporary {
                // Something is left only if the daemon was killed.
                let _ = fs::remove_dir_all(&self.dir);
            }
        }
        Ok(())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        for mode in [StopMode::Fast, StopMode::Immediate] {
            if let Err(error) = self.stop_in(mode) {
                warn!("{error}");
            }
        }
    }
}
