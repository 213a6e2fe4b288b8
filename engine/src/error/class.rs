//! The errors in the few classes that the bindings tell apart.

use super::Error;

/// What a caller can do about an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorClass {
    /// Start a daemon, or connect again.
    Disconnected,
    /// Create the relation or the pool.
    NotFound,
    /// Stay within the relation.
    OutOfRange,
    /// Try again later.
    Timeout,
    /// Release something, or raise a limit.
    Exhausted,
    /// Correct the call.
    Usage,
    /// See to the disk.
    Storage,
    /// See to the disk, and do not repeat the batch, which is committed.
    NotDurable,
    /// See to the loader.
    Loader,
    /// Read the message.
    Other,
}

impl From<&Error> for ErrorClass {
    fn from(error: &Error) -> Self {
        use Error::*;
        match error {
            NotRunning { .. } | Stopping | Stopped | Closed | Forked => Self::Disconnected,
            NotFound { .. } | Dropped | UnknownPool { .. } => Self::NotFound,
            BlockOutOfRange { .. } | BytesOutOfRange { .. } => Self::OutOfRange,
            LockTimeout { .. } | LogNotFlushed { .. } => Self::Timeout,
            LimitReached { .. }
            | NoUnpinnedBuffers { .. }
            | PoolFull { .. }
            | TooManyHeld { .. }
            | BatchTooLarge { .. }
            | RelationTooLarge { .. }
            | LoadersTooDeep { .. } => Self::Exhausted,
            InvalidRelation { .. }
            | ReadOnly { .. }
            | WrongBackend
            | SelfDeadlock { .. }
            | InsideBatch { .. }
            | LoaderMismatch { .. }
            | KeyTooLong { .. }
            | Logging { .. }
            | NoDataDir => Self::Usage,
            Io { .. }
            | FileReplaced { .. }
            | FileChanged { .. }
            | SyncFailed { .. }
            | ChecksumMismatch { .. }
            | LogUnusable { .. }
            | LoggedFile { .. }
            | RecoveryRefused { .. }
            | Backup { .. }
            | SyncInterrupted { .. }
            | LogFlushFailed { .. } => Self::Storage,
            NotDurable { .. } => Self::NotDurable,
            LoaderFailed { .. } | LoadFailed { .. } => Self::Loader,
            _ => Self::Other,
        }
    }
}
