//! What a backend is for.

use pagepool_shmem::Slot;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::sync::atomic::Ordering::SeqCst;

/// What a backend is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum BackendKind {
    /// A process that attached over the socket.
    Client = 1,
    /// A process that the daemon forked for a user.
    Backend,
    /// The checkpointer.
    Checkpointer,
    /// A background writer.
    Writer,
    /// A child of the daemon that serves one request.
    Maintenance,
    /// The child that flushes the redo log.
    LogWriter,
}

impl BackendKind {
    /// The kind of the backend in `slot`, if it has one.
    pub fn of(slot: &Slot) -> Option<Self> {
        let number = slot.kind.load(SeqCst);
        let kinds = [
            Self::Client,
            Self::Backend,
            Self::Checkpointer,
            Self::Writer,
            Self::Maintenance,
            Self::LogWriter,
        ];
        kinds.into_iter().find(|&kind| kind as u32 == number)
    }

    /// Whether it takes one of the `max_backends` slots.
    pub fn is_client(self) -> bool {
        matches!(self, Self::Client | Self::Backend)
    }
}

impl fmt::Display for BackendKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}
