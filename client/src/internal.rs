//! What the daemon, the commands and the tests need beyond the client's interface. None of it is
//! stable, and the other crates of this project depend on this crate's exact version.

use crate::{Backend, Result};
use pagepool_shmem::{FileIdentity, PoolId, RelationId};
use std::sync::atomic::Ordering::SeqCst;

pub use crate::census::{FrameInfo, FrameUse};
pub use crate::cluster::{Cluster, LAYOUT_FINGERPRINT, make_huge, segment_size};
pub use crate::data_dir::DataDir;
pub use crate::error_class::ErrorClass;
pub use crate::loader::Mirror;
pub use crate::lock_file::LockFile;
pub use crate::page::shortcuts::{QuickShare, read_resident};
pub use crate::policy::{Policies, Policy};
pub use crate::pool::{FrameState, Snapshot};
pub use crate::resident::ResidentSet;
pub use crate::slot_locks::{check_slot_locks, segment_name};
pub use crate::stats::{BackendInfo, BackendKind, RelationInfo};
pub use crate::survey::{SegmentState, Survey, mark_in_use, try_keep_unused};
pub use crate::sys::file_lock::HeldLock;
pub use crate::sys::fork::{Generation, has_mapped_segment, hold_off_forks};
pub use crate::sys::identity::has_just_changed;
pub use crate::sys::shared_words::shared_words;
pub use crate::sys::standard_streams::{
    StreamsPlugged, above_streams, open_closed_streams, raised,
};
pub use crate::sys::transfer::read_up_to;
pub use crate::trace::{Record, Recorder};
pub use pagepool_shmem::{Geometry, Phase, limits};

/// Named pools.
pub mod admin {
    pub use crate::admin::*;
}

/// The control channel.
pub mod control {
    pub use crate::control::*;
}

/// Crash points and failing file operations.
#[cfg(feature = "faults")]
pub mod faults {
    pub use crate::faults::*;
    pub use pagepool_shmem::crash::Point;
}

/// Runs `work` with the first partition of the page table locked, and repaired if need be.
pub fn with_table_lock<T>(backend: &Backend, work: impl FnOnce() -> T) -> Result<T> {
    backend.session.lock_partition(0).map(|_locked| work())
}

/// Runs `work` with the default pool locked, and repaired if need be.
pub fn with_policy_lock<T>(backend: &Backend, work: impl FnOnce() -> T) -> Result<T> {
    backend.session.lock_pool(PoolId::DEFAULT, &mut Default::default()).map(|_locked| work())
}

/// The segment that `backend` is attached to.
pub fn cluster(backend: &Backend) -> &Cluster {
    backend.session.cluster()
}

/// Has a long wait of `backend` ask `is_interrupted` every few milliseconds, and end as if its time
/// were up once that says so. The check may drop guards, and must not use the backend otherwise.
pub fn set_interruption(backend: &Backend, is_interrupted: impl Fn() -> bool + 'static) {
    backend.session.interruption.get_or_init(|| Box::new(is_interrupted));
}

/// The invariants of the segment that are broken.
pub fn check(backend: &Backend) -> Result<Vec<String>> {
    backend.session.check()
}

/// Switches the default pool's policy, keeping its pages.
pub fn set_policy(backend: &Backend, name: &str) -> Result<()> {
    backend.session.set_policy(PoolId::DEFAULT, cluster(backend).policies()?.number(name)?)
}

/// Writes up to `max_pages` of the dirty pages that a pool will evict next, and says how many.
pub fn trickle(backend: &Backend, pool: u8, max_pages: u32) -> Result<u32> {
    backend.session.trickle(PoolId(pool), max_pages)
}

/// Has the kernel begin to write to disk what this backend has written to files.
pub fn start_disk_writes(backend: &Backend) {
    backend.session.start_disk_writes();
}

/// Closes the files that `backend` has written for others.
pub fn close_idle_files(backend: &Backend) {
    backend.session.close_idle_files();
}

/// Settles an [`Error::FileChanged`](crate::Error::FileChanged) by writing over the file.
pub fn overrule_outside_change(backend: &Backend, path: &std::path::Path) -> Result<()> {
    backend.session.overrule_outside_change(&crate::relation::Location::path(path)?)
}

/// Tells whether two handles, perhaps of different backends, are of one relation.
#[derive(Clone, Copy, Debug)]
pub struct RelationKey {
    /// The segment.
    pub token: u64,
    id: RelationId,
    file: FileIdentity,
    reclaims: u64,
}

impl RelationKey {
    /// The key of a relation that has just been opened.
    pub fn of(relation: &crate::Relation) -> Self {
        let segment = relation.session().segment();
        Self {
            token: relation.session().cluster().token(),
            id: relation.id,
            file: segment.relations[relation.id.index()].identity.get(),
            reclaims: segment.header.reclaims.load(SeqCst),
        }
    }

    /// A relation whose entry was reclaimed in between has another id, and the same file.
    pub fn matches(&self, later: &Self) -> bool {
        let may_be_reclaimed = self.reclaims != later.reclaims && self.file == later.file;
        self.token == later.token && (self.id == later.id || may_be_reclaimed)
    }
}

/// Whether work on `blocks` pages of `relation` is large enough to take a ring.
pub fn is_bulk(relation: &crate::Relation, blocks: u32) -> bool {
    relation.is_large(blocks)
}

/// Flushes and retires the segment. If that fails, the segment serves on.
pub fn shut_down(backend: &Backend) -> Result<()> {
    backend.session.shut_down()
}

/// Tells the policies of this backend's logged hits and releases now.
pub fn flush_access_log(backend: &Backend) {
    backend.session.flush_access_log();
}

/// A copy of the default pool's policy state and frames.
pub fn snapshot(backend: &Backend) -> Result<Snapshot> {
    backend.session.snapshot(PoolId::DEFAULT)
}

/// What policies and recordings call a page.
pub fn page_key(relation: &crate::Relation, block: u32) -> u64 {
    relation.tag(block).0
}

/// Whether a relation may have this name.
pub fn is_relation_name(name: &str) -> bool {
    crate::relation::Location::name(name).is_ok()
}
