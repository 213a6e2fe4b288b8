//! Everything that is said on the control socket. The engine has the channel itself.

mod call;
mod message;

pub use call::{Connection, STOPPED_LINE, call, is_answering, request_stop};
pub use message::{BackendStatus, Launch, Program, Request, Response, Status, WorkerStatus};
pub use pagepool_engine::cluster::control::*;
