//! Descriptors that backends open before a sync and leave here. If the backend dies in the sync,
//! taking its result along, one of these can still learn of a failure.

use std::os::fd::OwnedFd;

use pagepool_admin::control::{SyncId, WITNESSES};
use pagepool_engine::cluster::Cluster;
use pagepool_engine::storage::is_unresolved;

/// Syncs at one time that get this protection.
const MAX_SYNCS: usize = 4;

/// The most descriptors that are kept.
pub const MAX_DESCRIPTORS: usize = MAX_SYNCS * WITNESSES;

#[derive(Default)]
pub struct Witnesses(Vec<(SyncId, Vec<OwnedFd>)>);

impl Witnesses {
    pub fn keep(&mut self, cluster: &Cluster, sync: SyncId, mut descriptors: Vec<OwnedFd>) {
        self.prune(cluster);
        descriptors.truncate(WITNESSES);
        if self.0.len() < MAX_SYNCS {
            self.0.push((sync, descriptors));
        }
    }

    /// Gives one away for good, since its next user may die with the result too.
    pub fn take(&mut self, sync: SyncId) -> Option<OwnedFd> {
        self.0.iter_mut().filter(|kept| kept.0 == sync).find_map(|kept| kept.1.pop())
    }

    /// Closes those of the syncs whose result is known.
    pub fn prune(&mut self, cluster: &Cluster) {
        self.0
            .retain(|(sync, descriptors)| !descriptors.is_empty() && is_unresolved(cluster, *sync));
    }
}
