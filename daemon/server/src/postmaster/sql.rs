//! The SQL socket, and a child for each of its clients.

use std::os::fd::{AsFd, BorrowedFd};

use nix::unistd::Pid;
use pagepool_engine::cluster::DataDir;
use tracing::warn;

use super::listener::{self, Listener};
#[cfg(feature = "sql")]
use {
    crate::sql::session::{self, MAX_SESSIONS},
    std::os::unix::net::UnixStream,
};

/// Where `psql -h DIR` looks.
const SOCKET_FILE: &str = ".s.PGSQL.5432";

#[derive(Default)]
pub struct SqlServer {
    listener: Option<Listener>,
    /// Set when a connection cannot be taken, so that the loop does not spin until the next tick.
    is_paused: bool,
    has_warned: bool,
    /// Each child, and whether it serves a session or only says that there is no room.
    children: Vec<(Pid, bool)>,
}

impl SqlServer {
    /// Creates the socket if it is missing. The daemon can serve without it.
    pub fn listen(&mut self, dir: &DataDir) {
        self.is_paused = false;
        let is_reachable = self.listener.as_ref().is_some_and(|it| it.is_reachable(dir));
        if is_reachable || !cfg!(feature = "sql") {
            return;
        }
        let bound = Listener::bind(dir, SOCKET_FILE);
        match &bound {
            Err(error) if !self.has_warned => warn!("psql cannot connect: {SOCKET_FILE}: {error}"),
            _ => {}
        }
        (self.has_warned, self.listener) = (bound.is_err(), bound.ok());
    }

    pub fn remove_socket(&self, dir: &DataDir) {
        if self.listener.is_some() {
            // A stale one does no harm.
            let _ = listener::remove(dir, SOCKET_FILE);
        }
    }

    pub fn interest(&self) -> Option<BorrowedFd<'_>> {
        self.listener.as_ref().filter(|_| !self.is_paused).map(|it| it.socket.as_fd())
    }

    pub fn pids(&self) -> impl Iterator<Item = Pid> {
        self.children.iter().map(|&(pid, _)| pid)
    }

    pub fn child_ended(&mut self, ended: Pid) {
        self.children.retain(|&(pid, _)| pid != ended);
    }
}

#[cfg(feature = "sql")]
impl SqlServer {
    /// Takes a connection that is to get a child, and says whether there is room for its session.
    pub fn accept(&mut self, is_exiting: bool) -> Option<(UnixStream, bool)> {
        /// libpq may miss a refusal that comes before its greeting, so a few more get a child.
        const MAX_CHILDREN: usize = MAX_SESSIONS + 8;

        let Some(Ok((stream, _))) = self.listener.as_ref().map(|it| it.socket.accept()) else {
            self.is_paused = true;
            return None;
        };
        let refusal = match session::admit(&stream) {
            false => return None,
            true if is_exiting => "the daemon is stopping",
            true if self.children.len() >= MAX_CHILDREN => "too many clients; try again later",
            true => {
                return Some((
                    stream,
                    self.children.iter().filter(|child| child.1).count() < MAX_SESSIONS,
                ));
            }
        };
        session::refuse(&stream, refusal);
        None
    }

    pub fn started(&mut self, pid: Pid, has_room: bool) {
        self.children.push((pid, has_room));
    }
}
