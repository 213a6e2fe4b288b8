//! What the daemon does for the redo log.

use crate::raw;
use pagepool::{Backend, Result};
use pagepool_engine::cluster::Cluster;
use std::sync::atomic::Ordering::SeqCst;

pub use pagepool_engine::pools::log_stats as stats;

/// For a segment that nobody has attached to yet.
pub fn set_file_size(cluster: &Cluster, bytes: u64) {
    raw::segment(cluster).header.redo.file_bytes.store(bytes, SeqCst);
}

/// Whether a logged relation has been opened.
pub fn is_used(cluster: &Cluster) -> bool {
    raw::segment(cluster).header.redo.is_used.load(SeqCst) != 0
}

/// One round of the log writer.
pub fn tend(backend: &Backend) -> Result<()> {
    backend.as_ref().storage.redo.tend()
}
