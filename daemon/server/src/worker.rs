//! Workers, as the program that asks for them sees them.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;
use std::time::Duration;
use std::{env, result};

use pagepool::Backend;
use pagepool_admin::control::{
    Connection, Launch, Program, REPLY_TIMEOUT, Request, Response, open_data_dir,
};
use pagepool_engine::cluster::DataDir;
use pagepool_engine::sys::standard_streams::StreamsPlugged;

use crate::error::{Context, Error, Result};

/// How long the daemon has for a request that needs the disk.
pub const WORK_TIMEOUT: Duration = Duration::from_secs(3600);

/// How long a worker has to attach, or to execute its command.
const WORKER_START_TIMEOUT: Duration = Duration::from_secs(60);

/// The closure of an embedded daemon. Each worker calls its own forked copy.
pub(crate) type Job =
    Box<dyn FnOnce(Backend, &mut WorkerContext) -> result::Result<(), Box<dyn std::error::Error>>>;

/// What a [job](crate::Builder::job) knows of the worker that runs it.
#[derive(Debug)]
pub struct WorkerContext {
    pub(crate) index: u32,
    pub(crate) channel: UnixStream,
}

impl WorkerContext {
    /// The worker's number among those forked together, from 0.
    pub fn index(&self) -> u32 {
        self.index
    }

    /// The other end of [`Worker::channel`].
    pub fn channel(&self) -> &UnixStream {
        &self.channel
    }
}

/// A process that the daemon forked and supervises.
///
/// Dropping this ends the channel, not the process. The daemon ends its workers when it stops.
#[derive(Debug)]
pub struct Worker {
    process: Launched,
    channel: Channel,
}

impl Worker {
    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.process.pid
    }

    /// A stream to the worker: a job's [`WorkerContext::channel`], or a command's standard input
    /// and output.
    pub fn channel(&self) -> &UnixStream {
        &self.channel.0
    }

    /// Ends the worker's input, discards output that you have not read, and waits for it to exit.
    pub fn wait(self) -> Result<ExitStatus> {
        // Errors mean that the worker has closed its end already.
        let _ = self.channel().shutdown(Shutdown::Write);
        let _ = io::copy(&mut self.channel(), &mut io::sink());
        self.process.wait()
    }
}

#[derive(Debug)]
struct Channel(UnixStream);

impl Drop for Channel {
    fn drop(&mut self) {
        // Closing is not enough, as a later fork may hold a copy.
        let _ = self.0.shutdown(Shutdown::Write);
    }
}

/// Has the daemon of `dir` fork `count` workers that execute `argv`.
///
/// They get this process's directory, environment and standard error, with `PAGEPOOL_DATA` and
/// `PAGEPOOL_WORKER` (from 0) added. Their [channel](Worker::channel) is their standard input and
/// output. If one cannot start, the others are ended.
pub fn spawn_command(
    dir: impl AsRef<Path>,
    count: u32,
    argv: impl IntoIterator<Item = impl AsRef<OsStr>>,
) -> Result<Vec<Worker>> {
    start_workers(dir.as_ref(), count, &command(argv)?)
}

/// Starts `count` workers, each with a channel.
pub(crate) fn start_workers(dir: &Path, count: u32, program: &Program) -> Result<Vec<Worker>> {
    let _plugged = StreamsPlugged::now();
    let dir = open_data_dir(dir)?;
    let errors = io::stderr();
    let mut workers = Vec::new();
    for index in 0..count {
        let (ours, theirs) = UnixStream::pair().trying_to("create a worker's channel")?;
        let descriptors = match program {
            Program::Job => vec![theirs.as_fd()],
            Program::Command { .. } => vec![theirs.as_fd(), theirs.as_fd(), errors.as_fd()],
        };
        let worker = Launch { index, restart: false, program: program.clone() };
        workers
            .push(Worker { process: launch(&dir, worker, &descriptors)?, channel: Channel(ours) });
    }
    workers.iter().for_each(|worker| worker.process.release());
    Ok(workers)
}

/// The program that runs `argv` with this process's directory and environment.
pub fn command(argv: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Result<Program> {
    let directory = env::current_dir().trying_to("find the current directory")?;
    Ok(Program::Command {
        argv: argv.into_iter().map(|arg| arg.as_ref().into()).collect(),
        directory: directory.into(),
        environment: env::vars_os().collect(),
    })
}

/// A running worker. Dropping it before [`Launched::release`] ends the worker.
#[derive(Debug)]
pub struct Launched {
    /// Its process id.
    pub pid: u32,
    connection: Connection,
}

impl Launched {
    /// Lets the worker outlive this value.
    pub fn release(&self) {
        self.connection.release_worker();
    }

    /// Waits until the worker has ended and will not be started again.
    pub fn wait(mut self) -> Result<ExitStatus> {
        match self.connection.response(None)? {
            Response::Exited(status) => Ok(ExitStatus::from_raw(status)),
            other => Err(other.unexpected().into()),
        }
    }
}

/// Starts one worker and returns once it runs.
pub fn launch(dir: &DataDir, worker: Launch, descriptors: &[BorrowedFd]) -> Result<Launched> {
    let (mut report, report_end) = UnixStream::pair().trying_to("create a socket pair")?;
    let descriptors = [&[report_end.as_fd()], descriptors].concat();
    let mut connection = Connection::open(dir, &Request::Launch(worker), &descriptors)?;
    drop(report_end);
    let pid = match connection.response(Some(REPLY_TIMEOUT))? {
        Response::Launched(pid) => pid,
        other => return Err(other.unexpected().into()),
    };
    let mut problem = String::new();
    report
        .set_read_timeout(Some(WORKER_START_TIMEOUT))
        .and_then(|()| report.read_to_string(&mut problem))
        .trying_to(format!("hear from worker {pid} in time"))?;
    if problem.is_empty() { Ok(Launched { pid, connection }) } else { Err(Error::start(problem)) }
}
