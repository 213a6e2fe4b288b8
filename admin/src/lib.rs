//! What the daemon and `ctl` share: control messages, catalog changes, statistics, checks and
//! recordings. This crate is a part of pagepool, and has no stable interface of its own.

mod census;
mod change;
mod check;
pub mod control;
mod maintenance;
pub mod named_pools;
#[allow(unsafe_code)]
mod raw;
mod recorder;
pub mod redo;
mod resident;
mod snapshot;
mod statistics;

pub use census::{Census, FrameInfo, FrameUse};
pub use check::check;
pub use maintenance::*;
pub use recorder::Recorder;
pub use resident::ResidentSet;
pub use snapshot::{FrameState, Snapshot, snapshot};
pub use statistics::{BackendInfo, RelationInfo, Statistics};
