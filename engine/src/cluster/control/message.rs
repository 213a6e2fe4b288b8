//! What a backend asks of the daemon, and the answers.
//!
//! The daemon reads these as the first variants of its own, longer lists, so the order matters.
//! Raise [`PROTOCOL_VERSION`](super::PROTOCOL_VERSION) with any change.

use serde::{Deserialize, Serialize};

/// What a backend asks of the daemon.
#[derive(Clone, Copy, Debug, Serialize)]
pub enum BackendRequest {
    /// Send the segment's descriptor.
    Segment,
    /// Keep the descriptors, which were opened before this sync, until its result is known.
    KeepWitnesses(SyncId),
    /// Send one of those descriptors.
    Witness(SyncId),
    /// Say how you are. After any request, the daemon starts the children that it now needs.
    Status,
}

/// What the daemon answers a backend.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub enum BackendResponse {
    /// The request failed, for this reason.
    Failed(String),
    /// The descriptor that was asked for comes with this message.
    Descriptor,
}

/// Descriptors left with the daemon for each sync, and so the deaths in a row that it survives.
pub const WITNESSES: usize = 3;

/// One sync of one relation.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct SyncId {
    /// The relation's id.
    pub relation: u32,
    /// The sync's number among that relation's.
    pub number: u64,
}
