//! Getting at pages: hits, misses, guards and batches.

#[allow(unsafe_code)]
mod batch;
mod claim;
mod evict;
mod exclusive;
#[allow(unsafe_code)]
mod guard;
mod hit;
#[allow(unsafe_code)]
mod miss;
#[allow(unsafe_code)]
mod open_batch;
#[allow(unsafe_code)]
mod optimistic;
pub(crate) mod shortcuts;

pub use batch::Batch;
pub(crate) use claim::Claim;
pub(crate) use exclusive::Demand;
pub(crate) use guard::waited;
pub use guard::{ExclusiveGuard, PinGuard, ShareGuard};
pub(crate) use hit::{Hold, Purpose};
pub(crate) use miss::Found;
pub(crate) use open_batch::OpenBatch;
