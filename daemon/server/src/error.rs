//! The crate's error type.

use std::io;
use std::path::PathBuf;

/// The result of starting, stopping or asking something of a daemon.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a daemon could not be started, stopped or asked something. Each displays as one line.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A daemon with a job was to be forked from a process that is attached to a pool.
    #[error("cannot start a daemon with a job while connected to a pool; start it first")]
    Attached,

    /// An error of the pool or of the control channel.
    #[error(transparent)]
    Pool(#[from] pagepool::Error),

    /// A setting given by the caller is unknown or out of range.
    #[error("{message}")]
    #[non_exhaustive]
    Setting {
        /// Names the setting and its range.
        message: String,
    },

    /// A settings file cannot be used.
    #[error("{}: {message}", path.display())]
    #[non_exhaustive]
    SettingsFile {
        /// The file.
        path: PathBuf,
        /// What is wrong, and on which line.
        message: String,
    },

    /// Another daemon serves the data directory.
    #[error("a daemon is already running in {}; use ctl restart or ctl stop", dir.display())]
    #[non_exhaustive]
    AlreadyRunning {
        /// The data directory.
        dir: PathBuf,
    },

    /// The process has other threads, so it cannot fork soundly.
    #[error(
        "cannot fork a daemon from a process with {threads} threads; \
         start it before any other thread, or run ctl start"
    )]
    #[non_exhaustive]
    MultiThreaded {
        /// How many threads the process has.
        threads: usize,
    },

    /// The daemon or one of its workers could not start.
    #[error("{message}")]
    #[non_exhaustive]
    Start {
        /// The cause and the way out.
        message: String,
    },

    /// A system call failed.
    #[error("cannot {action}: {source}")]
    #[non_exhaustive]
    Io {
        /// What was being done.
        action: String,
        /// The system's error.
        source: io::Error,
    },
}

impl Error {
    pub(crate) fn start(message: impl Into<String>) -> Self {
        let message = message.into();
        Self::Start { message }
    }
}

/// Says what a failed system call was for.
pub(crate) trait Context<T> {
    fn trying_to(self, action: impl Into<String>) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for std::result::Result<T, E> {
    fn trying_to(self, action: impl Into<String>) -> Result<T> {
        self.map_err(|source| Error::Io { action: action.into(), source: source.into() })
    }
}
