//! The client's end of the control channel.

use super::codec::{decode, encode};
use super::greeting::{Greeting, Intent};
use super::message::{BackendRequest, BackendResponse};
use crate::cluster::data_dir::DataDir;
use crate::cluster::lock_file::LockFile;
use crate::error::{Error, Result, protocol_error};
use crate::sys::passing::{receive, send_all};
use crate::sys::standard_streams::above_streams;
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr, getsockopt, sockopt};
use nix::unistd::geteuid;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

/// The socket's name in the data directory.
pub const SOCKET_FILE: &str = "pagepool.sock";

/// How long the daemon has for anything that needs no disk.
pub const REPLY_TIMEOUT: Duration = Duration::from_secs(10);

const LONGEST_RETRY_PAUSE: Duration = Duration::from_millis(50);
const MAX_LINE_BYTES: usize = 64 * 1024;

/// Fetches the descriptor of the segment that serves `dir`.
pub fn request_segment(dir: &DataDir) -> Result<OwnedFd> {
    request_descriptor(dir, &BackendRequest::Segment)
}

pub(crate) fn request_descriptor(dir: &DataDir, request: &BackendRequest) -> Result<OwnedFd> {
    let mut exchange = Exchange::open(dir, request, &[])?;
    match (exchange.receive(Some(REPLY_TIMEOUT))?, exchange.descriptors.pop()) {
        (BackendResponse::Failed(message), _) => Err(Error::Daemon { message }),
        (BackendResponse::Descriptor, Some(descriptor)) => Ok(descriptor),
        _ => Err(protocol_error("the daemon's answer holds no descriptor")),
    }
}

/// Leaves a short `request` in the socket's buffer, without waiting for the daemon at all.
pub fn notify(
    dir: &DataDir,
    request: &impl Serialize,
    descriptors: &[BorrowedFd],
) -> io::Result<()> {
    let request = encode(request).map_err(io::Error::other)?;
    send_all(
        &connect(dir)?,
        &[Greeting::ours(Intent::Messages).to_bytes(), request].concat(),
        descriptors,
    )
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

/// A connection whose request has been sent.
#[derive(Debug)]
pub struct Exchange {
    stream: UnixStream,
    path: PathBuf,
    daemon_pid: u32,
    input: Vec<u8>,
    descriptors: Vec<OwnedFd>,
}

impl Exchange {
    /// Sends `request` with `descriptors` to a daemon of a compatible version.
    pub fn open(
        dir: &DataDir,
        request: &impl Serialize,
        descriptors: &[BorrowedFd],
    ) -> Result<Self> {
        let ours = Greeting::ours(Intent::Messages);
        let opening = [ours.to_bytes(), encode(request).map_err(protocol_error)?].concat();
        let (exchange, theirs) = Self::greet(dir, &opening, descriptors)?;
        if !theirs.is_compatible() {
            return Err(Error::VersionMismatch { ours: ours.version(), theirs: theirs.version() });
        }
        Ok(exchange)
    }

    /// The daemon's next message.
    pub fn receive<T: DeserializeOwned>(&mut self, timeout: Option<Duration>) -> Result<T> {
        let deadline = timeout.map(|timeout| Instant::now() + timeout);
        loop {
            if let Some((message, used)) = decode(&self.input).map_err(protocol_error)? {
                self.input.drain(..used);
                return Ok(message);
            }
            self.read(deadline).map_err(|error| self.failure(error))?;
        }
    }

    /// The socket.
    pub fn stream(&self) -> &UnixStream {
        &self.stream
    }

    /// The daemon's process id, which is 0 from another namespace.
    pub fn daemon_pid(&self) -> u32 {
        self.daemon_pid
    }

    /// Retries while a daemon holds its lock but does not greet: it is starting, stopping, busy or
    /// about to replace its socket. A daemon acts only after it has greeted, so nothing runs twice.
    pub fn greet(
        dir: &DataDir,
        opening: &[u8],
        descriptors: &[BorrowedFd],
    ) -> Result<(Self, Greeting)> {
        let deadline = Instant::now() + REPLY_TIMEOUT;
        let mut pause = Duration::from_millis(1);
        loop {
            let source = match Self::try_greet(dir, opening, descriptors, deadline) {
                Ok((mut exchange, theirs)) if theirs.intent == Intent::Refusal => {
                    let line = exchange.line(Some(deadline));
                    let message = line.map_err(|error| exchange.failure(error))?;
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

    /// Sends `opening`, and reads the daemon's greeting.
    pub fn try_greet(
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
        let mut exchange = Self {
            stream,
            path: dir.path().join(SOCKET_FILE),
            daemon_pid: daemon.pid().unsigned_abs(),
            input: Vec::new(),
            descriptors: Vec::new(),
        };
        while exchange.input.len() < Greeting::BYTES {
            exchange.read(Some(deadline))?;
        }
        let theirs = Greeting::parse(&exchange.input)
            .ok_or_else(|| io::Error::other("what listens there is not a pagepool daemon"))?;
        exchange.input.drain(..Greeting::BYTES);
        Ok((exchange, theirs))
    }

    /// The line of text that answers a stop or explains a refusal.
    pub fn line(&mut self, deadline: Option<Instant>) -> io::Result<String> {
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

    /// The error for a failure to read.
    pub fn failure(&self, source: io::Error) -> Error {
        Error::Io { action: "hear from the daemon at", path: self.path.clone(), source }
    }
}

/// Fails with `WouldBlock` where a plain connect would wait on a full backlog for ever.
fn connect(dir: &DataDir) -> io::Result<UnixStream> {
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let socket =
        above_streams(|| socket::socket(AddressFamily::Unix, SockType::Stream, flags, None))?;
    socket::connect(socket.as_raw_fd(), &UnixAddr::new(&dir.socket_address(SOCKET_FILE))?)?;
    let stream = UnixStream::from(socket);
    stream.set_nonblocking(false)?;
    stream.set_write_timeout(Some(REPLY_TIMEOUT))?;
    Ok(stream)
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
