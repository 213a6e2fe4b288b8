//! Named pools. The catalog file says what is wanted, and [`settle`] makes the segment follow it.
//! So a change is decided by one rename, and anybody can complete it if its maker dies.

use crate::change::apply;
use crate::raw;
use pagepool::{Backend, Result};
use pagepool_engine::cluster::Cluster;
use pagepool_engine::relations::Catalog;
use pagepool_engine::session::Session;
use std::sync::atomic::Ordering::SeqCst;

pub use crate::change::Change;

/// Validates and records a change, and carries out as much of it as pins allow. Gives notices.
pub fn alter(backend: &Backend, change: &Change) -> Result<Vec<String>> {
    let Session { slot, relations, .. } = backend.as_ref();
    let _locked = relations.placement.lock_catalog()?;
    slot.ensure_takes_changes()?;
    let mut catalog = catalog(slot.cluster())?;
    apply(slot.cluster(), change, &mut catalog)?;
    raw::segment(slot.cluster()).header.is_unsettled.store(1, SeqCst);
    slot.while_syncing(|| catalog.write(slot.cluster().dir()))?;
    // The change stands now, so a failure to complete it is no failure of the statement.
    let settled = relations.placement.settle(&catalog);
    Ok(settled.unwrap_or_else(|error| vec![format!("the change will be completed later: {error}")]))
}

/// The named pools and the assignments of relations.
pub fn catalog(cluster: &Cluster) -> Result<Catalog> {
    Catalog::read(cluster.dir())
}

/// Sets the sizes that come from the daemon's settings, in frames, and applies the catalog.
pub fn configure(backend: &Backend, default_minimum: u32, recycle: u32) -> Result<Vec<String>> {
    let header = raw::segment(backend.as_ref().slot.cluster()).header;
    header.default_pool_minimum.store(default_minimum, SeqCst);
    header.recycle_frames.store(recycle, SeqCst);
    header.is_unsettled.store(1, SeqCst);
    settle(backend)
}

/// Goes on with a change that pins or a death left incomplete, if there is one. Gives notices.
pub fn settle(backend: &Backend) -> Result<Vec<String>> {
    let Session { slot, storage, relations, .. } = backend.as_ref();
    if raw::segment(slot.cluster()).header.is_unsettled.load(SeqCst) == 0 {
        return Ok(Vec::new());
    }
    storage.locks.complete_abandoned_changes();
    let _locked = relations.placement.lock_catalog()?;
    relations.placement.settle(&catalog(slot.cluster())?)
}
