//! This crate's one way to the words of a segment.

use pagepool_engine::cluster::Cluster;
use pagepool_shmem::Segment;

pub(crate) fn segment(cluster: &Cluster) -> &Segment<'_> {
    // SAFETY: this crate only reads the segment, but for the pools' settings and the taps of
    // recordings. No latch or lock relies on those.
    unsafe { cluster.raw_segment() }
}
