//! Pools: their free lists and policies, and how a miss gets a frame from one.

mod access_log;
mod all_pinned;
mod frames;
mod layout;
mod ring;
mod snapshot;
mod spare;
#[allow(unsafe_code)]
mod state;
mod victim;

pub(crate) use access_log::AccessLog;
pub(crate) use layout::{arena_bytes, usable_pools};
pub(crate) use ring::Route;
pub use ring::Strategy;
pub use snapshot::{FrameState, Snapshot};
pub(crate) use state::{format_pools, pool_name};

pub(crate) const DEFAULT_NAME: &str = "default";
pub(crate) const DEFAULT_OID: u32 = 1;
pub(crate) const RECYCLE_NAME: &str = "recycle";
pub(crate) const RECYCLE_OID: u32 = 2;
