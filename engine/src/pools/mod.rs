//! Pools: their free lists and policies.

mod access_log;
mod all_pinned;
mod evict;
mod format;
mod frames;
mod freeing;
mod handover;
mod layout;
mod locking;
mod queue;
mod runs;
#[allow(unsafe_code)]
mod state;
mod stats;
mod tracer;

pub(crate) use all_pinned::all_frames_are_pinned;
pub use evict::Evictor;
pub use format::{DEFAULT_NAME, DEFAULT_OID, RECYCLE_NAME, format_segment, segment_size};
pub(crate) use format::{RECYCLE_OID, local_segment};
pub(crate) use frames::PassedOver;
pub use layout::MAX_NAMED_POOLS;
pub(crate) use layout::usable_pools;
pub use locking::Pools;
pub use queue::{Queue, Record, tap_threshold};
pub(crate) use runs::{Departure, Runs};
pub(crate) use state::Pool;
pub(crate) use stats::zero_counters;
pub use stats::{LogStats, PoolStats, Stats, log_stats, stats};
pub(crate) use tracer::Tracer;
