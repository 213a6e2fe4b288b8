//! Descriptors that backends open before a sync and leave here. If the backend dies in the sync,
//! taking its result along, one of these can still learn of a failure.

use std::ops::RangeInclusive;
use std::os::fd::OwnedFd;

use pagepool_admin::control::{SyncId, WITNESSES};
use pagepool_engine::cluster::Cluster;
use pagepool_engine::storage::is_unresolved;

/// Syncs at one time that get this protection, as far as descriptors allow. Those of the dead count too.
const SYNCS: RangeInclusive<usize> = 4..=256;
/// The share of the daemon's descriptors that they may take.
const SHARE: usize = 16;

pub struct Witnesses {
    kept: Vec<(SyncId, Vec<OwnedFd>)>,
    max_syncs: usize,
}

impl Witnesses {
    pub fn new(spare_descriptors: usize) -> Self {
        let max_syncs = (spare_descriptors / SHARE / WITNESSES).clamp(*SYNCS.start(), *SYNCS.end());
        Self { kept: Vec::new(), max_syncs }
    }

    pub fn max_descriptors(&self) -> usize {
        self.max_syncs * WITNESSES
    }

    pub fn keep(&mut self, cluster: &Cluster, sync: SyncId, mut descriptors: Vec<OwnedFd>) {
        self.prune(cluster);
        descriptors.truncate(WITNESSES);
        if self.kept.len() < self.max_syncs {
            self.kept.push((sync, descriptors));
        }
    }

    /// Gives one away for good, since its next user may die with the result too.
    pub fn take(&mut self, sync: SyncId) -> Option<OwnedFd> {
        self.kept.iter_mut().filter(|kept| kept.0 == sync).find_map(|kept| kept.1.pop())
    }

    /// Closes those of the syncs whose result is known.
    pub fn prune(&mut self, cluster: &Cluster) {
        self.kept
            .retain(|(sync, descriptors)| !descriptors.is_empty() && is_unresolved(cluster, *sync));
    }
}
