//! Asking something of the daemon.

use crate::control::message::{Request, Response};
use pagepool::Result;
use pagepool_engine::cluster::DataDir;
use pagepool_engine::cluster::control::{
    Exchange, Greeting, Intent, REPLY_TIMEOUT, StopMode, send,
};
use pagepool_engine::error::daemon_error;
use std::io::ErrorKind;
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

/// The line that answers a stop that succeeded. Any other line says why it failed.
pub const STOPPED_LINE: &str = "stopped";

/// A connection whose request has been sent.
#[derive(Debug)]
pub struct Connection(Exchange);

impl Connection {
    /// Sends `request` with `descriptors` to a daemon of a compatible version.
    pub fn open(dir: &DataDir, request: &Request, descriptors: &[BorrowedFd]) -> Result<Self> {
        Exchange::open(dir, request, descriptors).map(Self)
    }

    /// The next response. A `Failed` one becomes an error.
    pub fn response(&mut self, timeout: Option<Duration>) -> Result<Response> {
        match self.0.receive(timeout)? {
            Response::Failed(message) => Err(daemon_error(message)),
            response => Ok(response),
        }
    }

    /// Lets the worker that this connection launched outlive it.
    pub fn release_worker(&self) {
        // This fails only if the worker or the daemon has ended already.
        let _ = send(self.0.stream(), &[0], &[]);
    }
}

/// Sends `request` and waits up to `timeout` for the answer. A `Failed` one becomes an error.
pub fn call(dir: &DataDir, request: &Request, timeout: Duration) -> Result<Response> {
    Connection::open(dir, request, &[])?.response(Some(timeout))
}

/// Stops the daemon of any release, and returns its process id (0 from another namespace).
pub fn request_stop(dir: &DataDir, mode: StopMode, timeout: Duration) -> Result<u32> {
    let opening = Greeting::ours(Intent::Stop(mode)).to_bytes();
    let (mut connection, _) = Exchange::greet(dir, &opening, &[])?;
    match connection.line(Instant::now().checked_add(timeout)) {
        Ok(line) if line == STOPPED_LINE => Ok(connection.daemon_pid()),
        Ok(message) => Err(daemon_error(message)),
        Err(error) if error.kind() == ErrorKind::TimedOut => Err(daemon_error(format!(
            "the daemon is still stopping after {timeout:?}; ctl status shows who is attached, \
                 and a harsher mode (ctl stop -m) takes over"
        ))),
        Err(error) => Err(connection.failure(error)),
    }
}

/// Whether a daemon of any release greets on the socket right now, whatever the lock file says.
pub fn is_answering(dir: &DataDir) -> bool {
    let opening = Greeting::ours(Intent::Messages).to_bytes();
    Exchange::try_greet(dir, &opening, &[], Instant::now() + REPLY_TIMEOUT).is_ok()
}
