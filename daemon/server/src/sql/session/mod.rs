//! One client of the SQL socket, served by a process of its own.

mod extended;
mod message;
mod values;
mod wire;

use std::io;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nix::sys::signal::{SigSet, Signal};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::{alarm, geteuid};
use pagepool_engine::cluster::Cluster;
use pgwire::messages::response::{EmptyQueryResponse, ReadyForQuery, TransactionStatus};
use pgwire::messages::startup::{
    Authentication, BackendKeyData, NegotiateProtocolVersion, ParameterStatus, SecretKey,
};

use super::error::{SqlError, state};
use super::execute::Executor;
use super::lexer::{MAX_SCRIPT_BYTES, too_long};
use super::parser::parse;
use super::settings::SERVER_PARAMETERS;
use wire::{Failure, Wire};

/// How many clients are served at once.
pub const MAX_SESSIONS: usize = 32;

/// How long a client has to introduce itself.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_STARTUP_BYTES: usize = 10_000;

/// What a first message has in place of a protocol version.
const CANCEL_REQUEST: [u16; 2] = [1234, 5678];
const ENCRYPTION_REQUESTS: [[u16; 2]; 2] = [[1234, 5679], [1234, 5680]];

/// Whether the peer is the daemon's own user. If not, it is told so, without waiting for it.
pub fn admit(stream: &UnixStream) -> bool {
    let user = getsockopt(stream, sockopt::PeerCredentials).map(|peer| peer.uid());
    let is_own = user == Ok(geteuid().as_raw());
    if !is_own {
        let message = format!("the daemon serves only user {}", geteuid());
        turn_away(stream, &SqlError::new(state::INVALID_AUTHORIZATION, message));
    }
    is_own
}

/// Tells a client, without waiting for it, that no process can serve it.
pub fn refuse(stream: &UnixStream, reason: &str) {
    turn_away(stream, &SqlError::new(state::TOO_MANY_CONNECTIONS, reason));
}

fn turn_away(stream: &UnixStream, error: &SqlError) {
    // It may have gone already.
    let _ = stream.set_nonblocking(true).and_then(|()| Wire::new(stream).send_fatal(error));
}

/// Serves a client until it leaves, or with no `room` greets it and says so. Returns an exit code.
pub fn serve(inherited: &Cluster, stream: &UnixStream, has_room: bool) -> i32 {
    // SIGTERM ends a session at once. What a terminal sends is for the postmaster.
    let _ = SigSet::from_iter([Signal::SIGINT, Signal::SIGHUP]).thread_set_mask();
    let mut wire = Wire::new(stream);
    let mut session = || {
        alarm::set(STARTUP_TIMEOUT.as_secs() as u32);
        if !read_startup(&mut wire)? {
            return Ok(());
        }
        if !has_room {
            let message = format!("too many clients: {MAX_SESSIONS} sessions are open");
            let error = SqlError::new(state::TOO_MANY_CONNECTIONS, message);
            return wire.send_fatal(&error.hint("close one, or use `ctl sql`"));
        }
        alarm::cancel();
        match inherited.reopen() {
            Ok(cluster) => converse(&mut wire, Executor::new(cluster)),
            Err(error) => wire.send_fatal(&error.into()),
        }
    };
    i32::from(session().is_err())
}

/// Returns whether the client wants a session, and can have one.
fn read_startup(wire: &mut Wire) -> io::Result<bool> {
    for _ in 0..=ENCRYPTION_REQUESTS.len() {
        let body = wire.read_body(MAX_STARTUP_BYTES)?.unwrap_or_default();
        let Some((&[a, b, c, d], parameters)) = body.split_first_chunk() else {
            break;
        };
        match [[a, b], [c, d]].map(u16::from_be_bytes) {
            CANCEL_REQUEST => return Ok(false),
            request if ENCRYPTION_REQUESTS.contains(&request) => wire.decline()?,
            [3, minor] => {
                let names = parameters.split(|&byte| byte == 0).step_by(2);
                let options = names.filter(|name| name.starts_with(b"_pq_."));
                let options = Vec::from_iter(options.map(|it| String::from_utf8_lossy(it).into()));
                if minor > 0 || !options.is_empty() {
                    wire.send(NegotiateProtocolVersion::new(3 << 16, options))?;
                }
                return Ok(true);
            }
            _ => break,
        }
    }
    let message = "this socket speaks version 3 of PostgreSQL's protocol";
    wire.send_fatal(&SqlError::new(state::PROTOCOL_VIOLATION, message)).map(|()| false)
}

fn converse(wire: &mut Wire, mut executor: Executor) -> io::Result<()> {
    wire.send(Authentication::Ok)?;
    for (name, value) in SERVER_PARAMETERS {
        wire.send(ParameterStatus::new(name.to_owned(), value.to_owned()))?;
    }
    // Drivers expect a key, though no statement can be cancelled with it.
    wire.send(BackendKeyData::new(std::process::id() as i32, SecretKey::I32(0)))?;
    send_ready(wire, &mut executor)?;
    // After an error in the extended protocol, all up to the client's Sync is skipped.
    let mut is_skipping = false;
    loop {
        let [kind] = wire.read()?;
        let Some(body) = wire.read_body(MAX_SCRIPT_BYTES + 1)? else {
            return wire.send_fatal(&too_long());
        };
        let outcome = match (kind, &body[..]) {
            (b'X', _) => return Ok(()),
            (b'S', _) => Ok(()),
            _ if is_skipping => continue,
            (b'H', _) => wire.flush().map_err(Failure::from),
            (b'Q', [script @ .., 0]) => run_script(wire, &mut executor, script),
            (b'P' | b'B' | b'D' | b'E' | b'C', _) => message::decode(kind, &body)
                .map_err(Failure::from)
                .and_then(|message| extended::answer(wire, &mut executor, message)),
            _ => {
                return wire
                    .send_fatal(&message::violation(format!("invalid message of type {kind}")));
            }
        };
        match outcome {
            Ok(()) => {}
            Err(Failure::Broken(error)) => return Err(error),
            Err(Failure::Refused(error, position)) => {
                executor.transaction.fail();
                wire.send_error(&error, position)?;
                // The client's Flush is among what is skipped.
                wire.flush()?;
                is_skipping = true;
            }
        }
        if matches!(kind, b'S' | b'Q') {
            is_skipping = false;
            send_ready(wire, &mut executor)?;
        }
    }
}

fn send_ready(wire: &mut Wire, executor: &mut Executor) -> io::Result<()> {
    let status = if executor.transaction.has_failed() {
        TransactionStatus::Error
    } else if executor.transaction.is_open() {
        TransactionStatus::Transaction
    } else {
        executor.registry.close_portals();
        TransactionStatus::Idle
    };
    wire.send(ReadyForQuery::new(status))?;
    wire.flush()
}

fn run_script(wire: &mut Wire, executor: &mut Executor, script: &[u8]) -> Result<(), Failure> {
    let script = message::utf8(script)?;
    let statements = parse(script).map_err(|error| Failure::within(script, error))?;
    if statements.is_empty() {
        wire.send(EmptyQueryResponse::new())?;
    }
    statements.iter().try_for_each(|statement| wire.send_reply(executor.run(statement)?))
}
