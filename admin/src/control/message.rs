//! Requests and responses. Raise [`PROTOCOL_VERSION`](super::PROTOCOL_VERSION) with any change.

use pagepool::Error;
use pagepool_engine::cluster::control::SyncId;
use pagepool_engine::error::protocol_error;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::ffi::OsString;

/// What a client asks of the daemon. The first three are those of a backend.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    /// Send the segment's descriptor.
    Segment,
    /// Keep the descriptors, which were opened before this sync, until its result is known.
    KeepWitnesses(SyncId),
    /// Send one of those descriptors.
    Witness(SyncId),
    /// Describe the daemon.
    Status,
    /// Write and sync every dirty page.
    Checkpoint,
    /// Verify the segment's invariants. Each note of the answer is a broken one.
    Check,
    /// Read the settings file again.
    Reload {
        /// Settings whose command-line value no longer counts.
        forget: Vec<String>,
    },
    /// Fork one worker.
    ///
    /// The first descriptor is a pipe that the worker closes once it runs, or else fills with the
    /// reason why not. The worker is ended if the connection closes before the client has sent
    /// one more byte, so a client that fails halfway leaves nothing behind.
    Launch(Launch),
}

/// One worker to fork.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Launch {
    /// Its number among those started together, from 0.
    pub index: u32,
    /// Whether to start it again when it fails.
    pub restart: bool,
    /// What it runs.
    pub program: Program,
}

/// What a worker runs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Program {
    /// The closure of an embedded daemon. The second descriptor is its channel.
    Job,
    /// A command. Three further descriptors, if sent, are its standard input, output and error.
    Command {
        /// The program and its arguments.
        argv: Vec<OsString>,
        /// Its working directory.
        directory: OsString,
        /// Its whole environment.
        environment: Vec<(OsString, OsString)>,
    },
}

/// What the daemon answers. The first two are those that a backend gets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Response {
    /// The request failed, for this reason.
    Failed(String),
    /// The descriptor that was asked for comes with this message.
    Descriptor,
    /// The request was carried out, with these lines to report.
    Done(Vec<String>),
    /// The daemon's state.
    Status(Box<Status>),
    /// The worker was forked with this process id. `Exited` follows when it has ended for good.
    Launched(u32),
    /// The worker ended with this `waitpid` status.
    Exited(i32),
}

impl Response {
    /// The error for an answer that does not fit the request.
    pub fn unexpected(&self) -> Error {
        protocol_error(format!("unexpected answer {self:?}"))
    }
}

/// The daemon's state. The field names are those of `ctl status --json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// `running`, `degraded` or `stopping`.
    pub state: String,
    /// The postmaster's process id.
    pub pid: u32,
    /// The daemon's release.
    pub version: String,
    /// The data directory.
    pub data_dir: String,
    /// Time since the start.
    pub uptime_seconds: u64,
    /// Why the state is `degraded`.
    pub problems: Vec<String>,
    /// The segment's name under `/dev/shm`; none for a memfd.
    pub segment_name: Option<String>,
    /// The segment's size.
    pub segment_bytes: u64,
    /// Frames in the segment.
    pub frames: u32,
    /// The value in force of every setting.
    pub settings: BTreeMap<String, String>,
    /// Every process that holds a slot.
    pub backends: Vec<BackendStatus>,
    /// Every worker that the daemon supervises.
    pub workers: Vec<WorkerStatus>,
}

/// A process that holds a slot.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BackendStatus {
    /// Its slot.
    pub slot: u32,
    /// Its process id, in its own namespace.
    pub pid: u32,
    /// What it is there for.
    pub kind: String,
    /// How many frames it pins.
    pub pins: u32,
}

/// A worker that the daemon supervises.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WorkerStatus {
    /// Its process id; none while it waits to be started again.
    pub pid: Option<u32>,
    /// Its number among those started together.
    pub index: u32,
    /// The program's name.
    pub program: String,
    /// How often it was started again.
    pub restarts: u32,
}

#[cfg(test)]
mod tests {
    use super::*;
    use pagepool_engine::cluster::control::{BackendRequest, BackendResponse, decode, encode};

    #[test]
    fn a_backend_and_the_daemon_understand_each_other() {
        let sync = SyncId { relation: 7, number: 9 };
        for (sent, read) in [
            (BackendRequest::Segment, Request::Segment),
            (BackendRequest::Status, Request::Status),
            (BackendRequest::KeepWitnesses(sync), Request::KeepWitnesses(sync)),
            (BackendRequest::Witness(sync), Request::Witness(sync)),
        ] {
            assert_eq!(decode::<Request>(&encode(&sent).unwrap()).unwrap().unwrap().0, read);
        }
        for (sent, read) in [
            (Response::Failed("no".into()), BackendResponse::Failed("no".into())),
            (Response::Descriptor, BackendResponse::Descriptor),
        ] {
            assert_eq!(
                decode::<BackendResponse>(&encode(&sent).unwrap()).unwrap().unwrap().0,
                read
            );
        }
    }
}
