//! The SQL socket, and a child for each of its clients.

use std::os::fd::{AsFd, BorrowedFd};

use nix::unistd::Pid;
use pagepool_engine::cluster::DataDir;
use tracing::warn;

use super::listener::{self, Listener};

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

impl super::Postmaster {
    #[cfg(not(feature = "sql"))]
    pub(super) fn accept_sql(&mut self) {}

    #[cfg(feature = "sql")]
    pub(super) fn accept_sql(&mut self) {
        use crate::sql::session::{self, MAX_SESSIONS};

        /// libpq may miss a refusal that comes before its greeting, so a few more get a child.
        const MAX_CHILDREN: usize = MAX_SESSIONS + 8;

        let Some(Ok((stream, _))) = self.sql.listener.as_ref().map(|it| it.socket.accept()) else {
            self.sql.is_paused = true;
            return;
        };
        if !session::admit(&stream) {
            return;
        }
        if self.is_exiting() {
            return session::refuse(&stream, "the daemon is stopping");
        }
        if self.sql.children.len() >= MAX_CHILDREN {
            return session::refuse(&stream, "too many clients; try again later");
        }
        let has_room = self.sql.children.iter().filter(|child| child.1).count() < MAX_SESSIONS;
        match self.fork("sql", |this| session::serve(&this.segment.cluster, &stream, has_room)) {
            Ok(pid) => self.sql.children.push((pid, has_room)),
            Err(error) => session::refuse(&stream, &error.to_string()),
        }
    }
}
