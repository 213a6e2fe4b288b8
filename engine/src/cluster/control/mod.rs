//! The control channel: a Unix socket in the data directory, one request to a connection.
//!
//! Both ends first send a [`Greeting`], whose shape never changes. Everything after it may change
//! with [`PROTOCOL_VERSION`], except the line of text that answers a stop or explains a refusal.

mod call;
mod codec;
mod greeting;
mod message;

pub use crate::sys::passing::{MAX_DESCRIPTORS, receive, send, send_all};
pub(crate) use call::request_descriptor;
pub use call::{Exchange, REPLY_TIMEOUT, SOCKET_FILE, notify, open_data_dir, request_segment};
pub use codec::{CodecError, MAX_MESSAGE_BYTES, decode, encode};
pub use greeting::{Greeting, Intent, PROTOCOL_VERSION, StopMode};
pub use message::{BackendRequest, BackendResponse, SyncId, WITNESSES};
