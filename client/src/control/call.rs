//! The client's end of the control channel.

use std::io::{self, ErrorKind};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use super::{
    Greeting, Intent, Request, Response, SOCKET_FILE, STOPPED_LINE, StopMode, decode, encode,
    receive, send,
};
use crate::internal::{DataDir, LockFile};
use crate::sys::standard_streams::above_streams;
use crate::{Error, Result};

/// How long the daemon has for anything that needs no disk.
pub const REPLY_TIMEOUT: Duration = Duration::from_secs(10);

const LONGEST_RETRY_PAUSE: Duration = Duration::from_millis(50);
const MAX_LINE_BYTES: usize = 64 * 1024;

/// Fetches the descriptor of the segment that serves `dir`.
pub fn request_segment(dir: &DataDir) -> Result<OwnedFd> {
    request_descriptor(dir, &Request::Segment)
}

pub(crate) fn request_descriptor(dir: &DataDir, request: &Request) -> Result<OwnedFd> {
    let mut connection = Connection::open(dir, request, &[])?;
    let response = connection.response(Some(REPLY_TIMEOUT))?;
    match (response, connection.descriptors.pop()) {
        (Response::Descriptor, Some(descriptor)) => Ok(descriptor),
        _ => Err(protocol("the daemon's answer holds no descriptor")),
    }
}

/// Leaves a short `request` in the socket's buffer, without waiting for the daemon at all.
pub fn notify(dir: &DataDir, request: &Request, descriptors: &[BorrowedFd]) -> io::Result<()> {
    let request = encode(request).map_err(io::Error::other)?;
    send_all(
        &connect(dir)?,
        &[Greeting::ours(Intent::Messages).to_bytes(), request].concat(),
        descriptors,
    )
}

/// Sends `request` and waits up to `timeout` for the answer. A `Failed` one becomes an error.
pub fn call(dir: &DataDir, request: &Request, timeout: Duration) -> Result<Response> {
    Connection::open(dir, request, &[])?.response(Some(timeout))
}

/// Stops the daemon of any release, and returns its process id (0 from another namespace).
pub fn request_stop(dir: &DataDir, mode: StopMode, timeout: Duration) -> Result<u32> {
    let opening = Greeting::ours(Intent::Stop(mode)).to_bytes();
    let (mut connection, _) = Connection::greet(dir, &opening, &[])?;
    match connection.line(Instant::now().checked_add(timeout)) {
        Ok(line) if line == STOPPED_LINE => Ok(connection.daemon_pid),
        Ok(message) => Err(Error::Daemon { message }),
        Err(error) if error.kind() == ErrorKind::TimedOut => Err(Error::Daemon {
            message: format!(
                "the daemon is still stopping after {timeout:?}; ctl status shows who is attached, \
                 and a harsher mode (ctl stop -m) takes over"
            ),
        }),
        Err(error) => Err(connection.failure(error)),
    }
}

/// Whether a daemon of any release greets on the socket right now, whatever the lock file says.
pub fn is_answering(dir: &DataDir) -> bool {
    let opening = Greeting::ours(Intent::Messages).to_bytes();
    Connection::try_greet(dir, &opening, &[], Instant::now() + REPLY_TIMEOUT).is_ok()
}

impl Response {
    /// The error for an answer that does not fit the request.
    pub fn unexpected(&self) -> Error {
        protocol(format!("unexpected answer {self:?}"))
    }
}

/// Opens a data directory. No daemon runs in one that does not exist.
pub fn open_data_dir(path: &Path) -> Result<DataDir> {
    DataDir::open(path).map_err(|error| match error {
        Error::Io { path, source, .. } if source.kind() == ErrorKind::NotFound => {
            Error::NotRunning { dir: path }
        }
        other => other,
    })
}

fn protocol(detail: impl ToString) -> Error {
    Error::Protocol { detail: detail.to_string() }
}

/// A connection whose request has been sent.
#[derive(Debug)]
pub struct Connection {
    stream: UnixStream,
    path: PathBuf,
    daemon_pid: u32,
    input: Vec<u8>,
    descriptors: Vec<OwnedFd>,
}

impl Connection {
    /// Sends `request` with `descriptors` to a daemon of a compatible version.
    pub fn open(dir: &DataDir, request: &Request, descriptors: &[BorrowedFd]) -> Result<Self> {
        let ours = Greeting::ours(Intent::Messages);
        let opening = [ours.to_bytes(), encode(request).map_err(protocol)?].concat();
        let (connection, theirs) = Self::greet(dir, &opening, descriptors)?;
        if !theirs.is_compatible() {
            return Err(Error::VersionMismatch { ours: ours.version(), theirs: theirs.version() });
        }
        Ok(connection)
    }

    /// The next response. A `Failed` one becomes an error.
    pub fn response(&mut self, timeout: Option<Duration>) -> Result<Response> {
        let deadline = timeout.map(|timeout| Instant::now() + timeout);
        loop {
            if let Some((response, used)) = decode(&self.input).map_err(protocol)? {
                self.input.drain(..used);
                return match response {
                    Response::Failed(message) => Err(Error::Daemon { message }),
                    response => Ok(response),
                };
            }
            self.read(deadline).map_err(|error| self.failure(error))?;
        }
    }

    /// Lets the worker that this connection launched outlive it.
    pub fn release_worker(&self) {
        // This fails only if the worker or the daemon has ended already.
        let _ = send(&self.stream, &[0], &[]);
    }

    /// Retries while a daemon holds its lock but does not greet: it is starting, stopping, busy or
    /// about to replace its socket. A daemon acts only after it has greeted, so nothing runs twice.
    fn greet(
        dir: &DataDir,
        opening: &[u8],
        descriptors: &[BorrowedFd],
    ) -> Result<(Self, Greeting)> {
        let deadline = Instant::now() + REPLY_TIMEOUT;
        let mut pause = Duration::from_millis(1);
        loop {
            let source = match Self::try_greet(dir, opening, descriptors, deadline) {
                Ok((mut connection, theirs)) if theirs.intent == Intent::Refusal => {
                    let line = connection.line(Some(deadline));
                    let message = line.map_err(|error| connection.failure(error))?;
                    return Err(Error::Daemon { message });
                }
                Ok(greeted) => return Ok(greeted),
                Err(error) => error,
            };
            let may_pass = matches!(
                source.kind(),
                ErrorKind::NotFound
                    | ErrorKind::ConnectionRefused
                    | ErrorKind::WouldBlock
                    | ErrorKind::UnexpectedEof
            );
            if may_pass && !daemon_is_alive(dir)? {
                let dir = dir.path().to_owned();
                return Err(Error::NotRunning { dir });
            }
            if !may_pass || Instant::now() >= deadline {
                return Err(Error::Io {
                    action: "reach the daemon at",
                    path: dir.path().join(SOCKET_FILE),
                    source,
                });
            }
            thread::sleep(pause);
            pause = (pause * 2).min(LONGEST_RETRY_PAUSE);
        }
    }

    fn try_greet(
        dir: &DataDir,
        opening: &[u8],
        descriptors: &[BorrowedFd],
        deadline: Instant,
    ) -> io::Result<(Self, Greeting)> {
        let stream = connect(dir)?;
        let daemon = getsockopt(&stream, sockopt::PeerCredentials)?;
        if daemon.uid() != geteuid().as_raw() {
            let cause = format!("it serves only user {}; run as that user", daemon.uid());
            return Err(io::Error::new(ErrorKind::PermissionDenied, cause));
        }
        match send_all(&stream, opening, descriptors) {
            // A daemon that hangs up early has sent its reason, or will be tried again.
            Err(error) if is_hang_up(&error) => {}
            sent => sent?,
        }
        let mut connection = Self {
            stream,
            path: dir.path().join(SOCKET_FILE),
            daemon_pid: daemon.pid().unsigned_abs(),
            input: Vec::new(),
            descriptors: Vec::new(),
        };
        while connection.input.len() < Greeting::BYTES {
            connection.read(Some(deadline))?;
        }
        let theirs = Greeting::parse(&connection.input)
            .ok_or_else(|| io::Error::other("what listens there is not a pagepool daemon"))?;
        connection.input.drain(..Greeting::BYTES);
        Ok((connection, theirs))
    }

    fn line(&mut self, deadline: Option<Instant>) -> io::Result<String> {
        while !self.input.contains(&b'\n') && self.input.len() < MAX_LINE_BYTES {
            self.read(deadline)?;
        }
        let text = String::from_utf8_lossy(&self.input);
        Ok(text.lines().next().unwrap_or_default().to_owned())
    }

    /// Reads at least one byte.
    fn read(&mut self, deadline: Option<Instant>) -> io::Result<()> {
        let ended = || io::Error::new(ErrorKind::UnexpectedEof, "it ended before it answered");
        loop {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            if left == Some(Duration::ZERO) {
                let cause = "no answer in time; is its process suspended?";
                return Err(io::Error::new(ErrorKind::TimedOut, cause));
            }
            self.stream.set_read_timeout(left)?;
            match receive(&self.stream, &mut self.input, &mut self.descriptors) {
                Ok(0) => return Err(ended()),
                Ok(_) => return Ok(()),
                Err(error) if is_hang_up(&error) => return Err(ended()),
                Err(error) => match error.kind() {
                    ErrorKind::Interrupted | ErrorKind::WouldBlock => {}
                    _ => return Err(error),
                },
            }
        }
    }

    fn failure(&self, source: io::Error) -> Error {
        Error::Io { action: "hear from the daemon at", path: self.path.clone(), source }
    }
}

/// Fails with `WouldBlock` where a plain connect would wait on a full backlog for ever.
fn connect(dir: &DataDir) -> io::Result<UnixStream> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = above_streams(|| {
        rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)
    })?;
    let address = SocketAddrUnix::new(dir.socket_address(SOCKET_FILE))?;
    rustix::net::connect(&socket, &address)?;
    let stream = UnixStream::from(socket);
    stream.set_nonblocking(false)?;
    stream.set_write_timeout(Some(REPLY_TIMEOUT))?;
    Ok(stream)
}

fn send_all(stream: &UnixStream, bytes: &[u8], descriptors: &[BorrowedFd]) -> io::Result<()> {
    let mut sent = send(stream, bytes, descriptors)?;
    while sent < bytes.len() {
        sent += send(stream, &bytes[sent..], &[])?;
    }
    Ok(())
}

fn is_hang_up(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset)
}

fn daemon_is_alive(dir: &DataDir) -> Result<bool> {
    match LockFile::open(dir) {
        Ok(lock_file) => lock_file.daemon_is_alive(),
        Err(Error::Io { source, .. }) if source.kind() == ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error),
    }
}
