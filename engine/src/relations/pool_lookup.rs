//! Which pools there are, how large they may be, and which one a relation belongs in.

use super::catalog::Catalog;
use crate::cluster::{Cluster, pool_name};
use crate::error::{Error, Result};
use crate::pools::{DEFAULT_OID, usable_pools};
use crate::storage::Location;
use pagepool_shmem::limits::MIN_POOL_FRAMES;
use pagepool_shmem::{PoolEntry, PoolId};
use std::sync::atomic::Ordering::SeqCst;

pub(super) fn pools(cluster: &Cluster) -> impl Iterator<Item = (PoolId, &PoolEntry)> {
    (0..).map(PoolId).zip(&cluster.segment().pools[..usable_pools(&cluster.segment().geometry)])
}

pub(super) fn pool_with_oid(cluster: &Cluster, oid: u32) -> Option<PoolId> {
    pools(cluster).find(|(_, pool)| pool.oid.load(SeqCst) == oid).map(|(id, _)| id)
}

/// The catalog's word counts for more than a loader's wish, which is zero if there is none.
pub(super) fn assigned_pool(
    cluster: &Cluster,
    catalog: &Catalog,
    path: &[u8],
    wish: u32,
) -> PoolId {
    let oid = Location::fork_at(cluster.dir(), path)
        .and_then(|(name, is_overflow)| catalog.pool_of(name, is_overflow))
        .or((wish != 0).then_some(wish));
    pool_with_oid(cluster, oid.unwrap_or(DEFAULT_OID)).unwrap_or(PoolId::DEFAULT)
}

/// For the holder of the relation table's lock: the pool of a relation that is being entered.
pub(crate) fn pool_for(cluster: &Cluster, path: &[u8]) -> Result<PoolId> {
    if pools(cluster).skip(2).all(|(_, pool)| pool.oid.load(SeqCst) == 0) {
        return Ok(PoolId::DEFAULT);
    }
    Ok(assigned_pool(cluster, &Catalog::read(cluster.dir())?, path, 0))
}

/// The catalog's number for the pool `name`.
pub(crate) fn oid_of_pool(cluster: &Cluster, name: &str) -> Result<u32> {
    let mut pools = pools(cluster).map(|(_, pool)| pool);
    let pool = pools.find(|pool| pool.target.load(SeqCst) > 0 && pool_name(pool) == name);
    pool.map(|pool| pool.oid.load(SeqCst)).ok_or_else(|| Error::UnknownPool { name: name.into() })
}

/// The frames that the default pool can spare.
pub fn frame_budget(cluster: &Cluster) -> u32 {
    cluster
        .segment()
        .geometry
        .frames
        .saturating_sub(cluster.segment().header.default_pool_minimum.load(SeqCst).max(1))
}

/// The frames that the recycle pool should have.
pub fn recycle_target(cluster: &Cluster) -> u32 {
    Some(cluster.segment().header.recycle_frames.load(SeqCst).min(frame_budget(cluster)))
        .filter(|&frames| frames >= MIN_POOL_FRAMES)
        .unwrap_or(0)
}
