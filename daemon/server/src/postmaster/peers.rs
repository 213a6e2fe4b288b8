//! Connections to the control socket. Their number, memory and time are all bounded.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::mem;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::{Duration, Instant};

use nix::poll::PollFlags;
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use pagepool_admin::control::{
    Greeting, Intent, Request, Response, StopMode, decode, encode, receive, send,
};

/// How long a peer has to send its request, and to take its answer.
const PEER_TIMEOUT: Duration = Duration::from_secs(5);

/// When there is no room, a peer that has dawdled for this long makes way for the next.
const CROWDED_TIMEOUT: Duration = Duration::from_millis(100);

/// How long the listener is left alone when a connection cannot be taken.
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PeerId(u64);

/// What a peer has asked for.
#[derive(Debug)]
pub enum Call {
    Stop(StopMode),
    Request(Request, Vec<OwnedFd>),
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Greeting,
    Request,
    /// The postmaster owes it an answer, so it has no deadline.
    Waiting,
    Answering,
}

struct Peer {
    stream: UnixStream,
    stage: Stage,
    since: Instant,
    /// What has arrived or, when answering, what is left to send.
    bytes: Vec<u8>,
    descriptors: Vec<OwnedFd>,
}

impl Peer {
    /// An error ends the connection, and is sent as the answer.
    fn read(&mut self) -> io::Result<Option<Call>> {
        if receive(&self.stream, &mut self.bytes, &mut self.descriptors)? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        if self.stage == Stage::Greeting {
            if !Greeting::may_start_with(&self.bytes) {
                return Err(io::Error::other("this is the control socket of pagepool"));
            }
            let Some(theirs) = Greeting::parse(&self.bytes) else {
                return Ok(None);
            };
            if !matches!(theirs.intent, Intent::Messages | Intent::Stop(_)) {
                return Err(io::Error::other("the daemon is too old for this request"));
            }
            // This fits the socket's empty buffer. A peer that wants no answer has hung up already.
            let ours = Greeting::ours(Intent::Messages);
            let _ = send(&self.stream, &ours.to_bytes(), &[]);
            self.bytes.drain(..Greeting::BYTES);
            self.stage = Stage::Request;
            if let Intent::Stop(mode) = theirs.intent {
                return Ok(Some(Call::Stop(mode)));
            }
            if !theirs.is_compatible() {
                let (ours, theirs) = (ours.version(), theirs.version());
                let mismatch = format!("the daemon is version {ours} and the client is {theirs}");
                return Err(io::Error::other(mismatch));
            }
        }
        let request = decode(&self.bytes).map_err(io::Error::other)?;
        Ok(request.map(|(request, _)| Call::Request(request, mem::take(&mut self.descriptors))))
    }

    /// Says goodbye with a reason, in the form that the peer expects at this stage.
    fn refuse(self, reason: &str) {
        let farewell = if self.stage == Stage::Greeting {
            let greeting = Greeting::ours(Intent::Refusal).to_bytes();
            [&greeting, reason.as_bytes(), b"\n"].concat()
        } else {
            wire_form(&Response::Failed(reason.to_owned()))
        };
        // It may have gone already.
        let _ = send(&self.stream, &farewell, &[]);
    }

    fn enter(&mut self, stage: Stage, bytes: Vec<u8>) {
        (self.stage, self.since, self.bytes) = (stage, Instant::now(), bytes);
        self.descriptors.clear();
    }
}

/// The bytes of `response`, or of the reason why it has none.
pub fn wire_form(response: &Response) -> Vec<u8> {
    encode(response)
        .or_else(|error| encode(&Response::Failed(error.to_string())))
        .unwrap_or_default()
}

/// The open connections, oldest first.
pub struct Peers {
    open: BTreeMap<PeerId, Peer>,
    next_id: u64,
    limit: usize,
    paused_until: Option<Instant>,
}

impl Peers {
    pub fn new(limit: usize) -> Self {
        Self { open: BTreeMap::new(), next_id: 0, limit, paused_until: None }
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    /// When to watch the listener again; `None` to watch it now.
    pub fn paused_until(&self) -> Option<Instant> {
        self.paused_until.filter(|&until| until > Instant::now())
    }

    /// Takes one connection. With no room it pauses, so that the loop does not spin.
    pub fn accept(&mut self, listener: &UnixListener) {
        if self.open.len() >= self.limit && !self.make_room() {
            return;
        }
        let stream = match listener.accept() {
            Ok((stream, _)) => stream,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return,
            Err(_) => {
                self.make_room();
                return;
            }
        };
        if stream.set_nonblocking(true).is_err() {
            return;
        }
        let user = getsockopt(&stream, sockopt::PeerCredentials).map(|peer| peer.uid());
        let peer = Peer {
            stream,
            stage: Stage::Greeting,
            since: Instant::now(),
            bytes: Vec::new(),
            descriptors: Vec::new(),
        };
        if user == Ok(geteuid().as_raw()) {
            self.open.insert(PeerId(self.next_id), peer);
            self.next_id += 1;
        } else {
            peer.refuse(&format!("the daemon serves only user {}", geteuid()));
        }
    }

    /// Closes without a word, so that a client that was merely slow to greet tries again.
    fn make_room(&mut self) -> bool {
        let dawdler = self.older_than(CROWDED_TIMEOUT).next();
        match dawdler {
            Some(id) => drop(self.open.remove(&id)),
            None => self.paused_until = Some(Instant::now() + ACCEPT_PAUSE),
        }
        dawdler.is_some()
    }

    fn older_than(&self, age: Duration) -> impl Iterator<Item = PeerId> {
        let is_late = move |peer: &Peer| peer.stage != Stage::Waiting && peer.since.elapsed() > age;
        let late = self.open.iter().filter(move |(_, peer)| is_late(peer));
        late.map(|(&id, _)| id)
    }

    /// Ends the connections that are past their deadline.
    pub fn expire(&mut self) {
        for id in Vec::from_iter(self.older_than(PEER_TIMEOUT)) {
            match self.open.remove(&id) {
                Some(peer) if peer.stage != Stage::Answering => {
                    peer.refuse("the request did not arrive in time");
                }
                _ => {}
            }
        }
    }

    /// What to poll for. A hang-up is reported whatever the flags.
    pub fn interests(&self) -> impl Iterator<Item = (PeerId, BorrowedFd<'_>, PollFlags)> {
        self.open.iter().map(|(&id, peer)| {
            let flags = match peer.stage {
                Stage::Greeting | Stage::Request => PollFlags::POLLIN,
                Stage::Waiting => PollFlags::empty(),
                Stage::Answering => PollFlags::POLLOUT,
            };
            (id, peer.stream.as_fd(), flags)
        })
    }

    /// Moves a peer on that poll has reported. The caller owes an answer to the call it returns.
    pub fn advance(&mut self, id: PeerId) -> Option<Call> {
        let peer = self.open.get_mut(&id)?;
        match peer.stage {
            Stage::Waiting => drop(self.open.remove(&id)),
            Stage::Answering => self.flush(id, &[]),
            Stage::Greeting | Stage::Request => match peer.read() {
                Ok(None) => {}
                Ok(call) => {
                    peer.enter(Stage::Waiting, Vec::new());
                    return call;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => self.open.remove(&id)?.refuse(&error.to_string()),
            },
        }
        None
    }

    /// Sends `response` and then closes, unless the peer has gone.
    pub fn answer(&mut self, id: PeerId, response: &Response) {
        self.answer_with(id, wire_form(response), &[]);
    }

    /// Answers a stop.
    pub fn answer_line(&mut self, id: PeerId, line: &str) {
        self.answer_with(id, format!("{}\n", line.replace('\n', " ")).into(), &[]);
    }

    /// Answers with descriptors, which go with the first bytes.
    pub fn answer_with(&mut self, id: PeerId, bytes: Vec<u8>, descriptors: &[BorrowedFd]) {
        if let Some(peer) = self.open.get_mut(&id) {
            peer.enter(Stage::Answering, bytes);
            self.flush(id, descriptors);
        }
    }

    fn flush(&mut self, id: PeerId, descriptors: &[BorrowedFd]) {
        let Some(peer) = self.open.get_mut(&id) else {
            return;
        };
        match send(&peer.stream, &peer.bytes, descriptors) {
            Ok(sent) if sent < peer.bytes.len() => drop(peer.bytes.drain(..sent)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            _ => drop(self.open.remove(&id)),
        }
    }

    pub fn is_open(&self, id: PeerId) -> bool {
        self.open.contains_key(&id)
    }

    /// Hands a connection over to the caller.
    pub fn take(&mut self, id: PeerId) -> Option<UnixStream> {
        self.open.remove(&id).map(|peer| peer.stream)
    }
}

#[cfg(test)]
mod tests;
