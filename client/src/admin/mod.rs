//! Named pools. The catalog file says what is wanted, and [`settle`] makes the segment follow it.
//! So a change is decided by one rename, and anybody can complete it if its maker dies.

mod catalog;
mod change;
mod settle;

pub use catalog::{Assignment, Catalog, PoolRecord};
pub use change::{Change, Refusal};

use crate::cluster::Cluster;
use crate::{Backend, Result};
use std::sync::atomic::Ordering::SeqCst;

pub use pagepool_shmem::limits::MIN_POOL_FRAMES;
/// The most named pools.
pub const MAX_NAMED_POOLS: usize = 64;

/// Validates and records a change, and carries out as much of it as pins allow. Gives notices.
pub fn alter(backend: &Backend, change: &Change) -> Result<Vec<String>> {
    backend.session.alter(change)
}

/// The named pools and the assignments of relations.
pub fn catalog(cluster: &Cluster) -> Result<Catalog> {
    Catalog::read(cluster.dir())
}

/// Sets the sizes that come from the daemon's settings, in frames, and applies the catalog.
pub fn configure(backend: &Backend, default_minimum: u32, recycle: u32) -> Result<Vec<String>> {
    let header = backend.session.segment().header;
    header.default_pool_minimum.store(default_minimum, SeqCst);
    header.recycle_frames.store(recycle, SeqCst);
    header.is_unsettled.store(1, SeqCst);
    settle(backend)
}

/// Goes on with a change that pins or a death left incomplete, if there is one. Gives notices.
pub fn settle(backend: &Backend) -> Result<Vec<String>> {
    let session = &backend.session;
    if session.segment().header.is_unsettled.load(SeqCst) == 0 {
        return Ok(Vec::new());
    }
    session.complete_abandoned_changes();
    let _locked = session.lock_catalog()?;
    session.settle(&catalog(session.cluster())?)
}
