//! What the daemon's children and `ctl` do with a backend, beyond what users can.

use pagepool::{Backend, Relation, Result};
use pagepool_engine::cluster::{BackendKind, Cluster};
use pagepool_engine::session::Session;
use pagepool_engine::storage::Location;
use pagepool_shmem::PoolId;

/// Takes a slot in `cluster`.
pub fn attach(cluster: &Cluster, kind: BackendKind) -> Result<Backend> {
    Session::attach(cluster, kind).map(Backend::from)
}

/// The segment that `backend` is attached to.
pub fn cluster(backend: &Backend) -> &Cluster {
    backend.as_ref().slot.cluster()
}

/// Runs `work` with the first partition of the page table locked, and repaired if need be.
pub fn with_table_lock<T>(backend: &Backend, work: impl FnOnce() -> T) -> Result<T> {
    backend.as_ref().slot.lock_partition(0).map(|_locked| work())
}

/// Runs `work` with the default pool locked, and repaired if need be.
pub fn with_policy_lock<T>(backend: &Backend, work: impl FnOnce() -> T) -> Result<T> {
    backend.as_ref().pools.lock_pool(PoolId::DEFAULT, &mut Default::default()).map(|_locked| work())
}

/// Switches the default pool's policy, keeping its pages.
pub fn set_policy(backend: &Backend, name: &str) -> Result<()> {
    backend.as_ref().pools.set_policy(PoolId::DEFAULT, cluster(backend).policies()?.number(name)?)
}

/// Writes up to `max_pages` of the dirty pages that a pool will evict next, and says how many.
pub fn trickle(backend: &Backend, pool: u8, max_pages: u32) -> Result<u32> {
    backend.as_ref().evictor.trickle(PoolId(pool), max_pages)
}

/// Has the kernel begin to write to disk what this backend has written to files.
pub fn start_disk_writes(backend: &Backend) {
    backend.as_ref().storage.files.start_disk_writes();
}

/// Closes the files that `backend` has written for others.
pub fn close_idle_files(backend: &Backend) {
    backend.as_ref().relations.handles.close_idle_files();
}

/// Settles an [`Error::FileChanged`](pagepool::Error::FileChanged) by writing over the file.
pub fn overrule_outside_change(backend: &Backend, path: &std::path::Path) -> Result<()> {
    backend.as_ref().relations.checkpointer.overrule_outside_change(&Location::path(path)?)
}

/// Flushes and retires the segment. If that fails, the segment serves on.
pub fn shut_down(backend: &Backend) -> Result<()> {
    backend.as_ref().relations.checkpointer.shut_down()
}

/// Tells the policies of this backend's logged hits and releases now.
pub fn flush_access_log(backend: &Backend) {
    backend.as_ref().pools.flush_access_log();
}

/// What policies and recordings call a page.
pub fn page_key(relation: &Relation, block: u32) -> u64 {
    relation.as_ref().tag(block).0
}

/// Whether work on `blocks` pages of `relation` is large enough to take a ring.
pub fn is_bulk(relation: &Relation, blocks: u32) -> bool {
    relation.as_ref().is_large(blocks)
}

/// Whether a relation may have this name.
pub fn is_relation_name(name: &str) -> bool {
    Location::name(name).is_ok()
}
