//! The control channel: a Unix socket in the data directory, one request to a connection.
//!
//! Both ends first send a [`Greeting`], whose shape never changes. Everything after it may change
//! with [`PROTOCOL_VERSION`], except the line of text that answers a stop or explains a refusal.

mod call;
mod codec;
mod descriptors;
mod greeting;
mod message;

pub use call::notify;
pub(crate) use call::request_descriptor;
pub use call::{
    Connection, REPLY_TIMEOUT, call, is_answering, open_data_dir, request_segment, request_stop,
};
pub use codec::{CodecError, MAX_MESSAGE_BYTES, decode, encode};
pub use descriptors::{MAX_DESCRIPTORS, receive, send};
pub use greeting::{Greeting, Intent, PROTOCOL_VERSION, StopMode};
pub use message::{
    BackendStatus, Launch, Program, Request, Response, Status, SyncId, WITNESSES, WorkerStatus,
};

/// The socket's name in the data directory.
pub const SOCKET_FILE: &str = "pagepool.sock";

/// The line that answers a stop that succeeded. Any other line says why it failed.
pub const STOPPED_LINE: &str = "stopped";
