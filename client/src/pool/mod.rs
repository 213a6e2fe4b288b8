//! Pools: their free lists and policies, and how a miss gets a frame from one.

mod access_log;
mod all_pinned;
mod frames;
#[allow(unsafe_code)]
mod state;
mod victim;

pub(crate) use access_log::AccessLog;
pub(crate) use state::{format_default_pool, pool_name};
