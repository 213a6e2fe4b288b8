//! Messages between a command and one of its backends: a line of JSON each.

use std::io::{self, BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::output::Failure;

/// One end of a conversation. Any message may be the other end's failure instead.
pub struct Channel {
    stream: BufReader<UnixStream>,
    /// Names the other end in errors.
    peer: String,
}

impl Channel {
    pub(super) fn new(stream: &UnixStream, peer: String) -> io::Result<Self> {
        let stream = BufReader::new(stream.try_clone()?);
        Ok(Self { stream, peer })
    }

    /// A peer that has gone is no error here: the next receive tells why it went.
    pub fn send(&mut self, message: &impl Serialize) -> Result<(), Failure> {
        self.write(&Ok::<_, &str>(message))
    }

    pub(super) fn send_failure(&mut self, failure: &Failure) -> Result<(), Failure> {
        self.write(&Err::<(), _>(failure.message()))
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<T, Failure> {
        let message = self.receive_unless_closed()?;
        message.ok_or_else(|| Failure::new(format!("{} ended unexpectedly", self.peer)))
    }

    pub fn receive_unless_closed<T: DeserializeOwned>(&mut self) -> Result<Option<T>, Failure> {
        let mut line = Vec::new();
        match self.stream.read_until(b'\n', &mut line) {
            Err(error) if !is_hang_up(&error) => {
                Err(format!("could not hear from {}: {error}", self.peer).into())
            }
            _ if !line.ends_with(b"\n") => Ok(None),
            _ => Ok(Some(serde_json::from_slice::<Result<T, String>>(&line)??)),
        }
    }

    /// Blocks until the other end closes the channel or dies.
    pub fn wait_until_closed(&mut self) {
        // An error is a hang-up too.
        let _ = io::copy(&mut self.stream, &mut io::sink());
    }

    /// Whether the other end has gone. Long loops ask now and then; it costs a system call.
    pub fn is_closed(&self) -> bool {
        // With no event asked for, only a hang-up or an error is reported.
        let mut watched = [PollFd::new(self.stream.get_ref().as_fd(), PollFlags::empty())];
        poll(&mut watched, PollTimeout::ZERO) == Ok(1)
    }

    pub(super) fn close(&self) {
        // It fails only on a socket that is closed already.
        let _ = self.stream.get_ref().shutdown(Shutdown::Both);
    }

    fn write(&mut self, message: &impl Serialize) -> Result<(), Failure> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        match self.stream.get_mut().write_all(&line) {
            Err(error) if !is_hang_up(&error) => {
                Err(format!("could not reach {}: {error}", self.peer).into())
            }
            _ => Ok(()),
        }
    }
}

fn is_hang_up(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset};
    matches!(error.kind(), BrokenPipe | ConnectionReset)
}
