//! Making a new segment.

use super::layout::{arena_bytes, lay_out};
use super::state::Pool;
use crate::cluster::{Cluster, DataDir, Policies};
use crate::error::{Error, Result};
use crate::sys::mapping::HUGE_PAGE;
use crate::sys::standard_streams::above_streams;
use nix::sys::memfd::{MFdFlags, memfd_create};
use pagepool_shmem::limits::SPARE_FRAMES;
use pagepool_shmem::{Geometry, PoolId, Segment};
use std::hash::{BuildHasher, RandomState};
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// The name of the pool that every segment has.
pub const DEFAULT_NAME: &str = "default";
/// The catalog's number for that pool.
pub const DEFAULT_OID: u32 = 1;
/// The name of the pool for bulk work, and of its policy.
pub const RECYCLE_NAME: &str = "recycle";
pub(crate) const RECYCLE_OID: u32 = 2;

/// The bytes of shared memory that `geometry` needs, with room to switch to any of `policies`.
pub fn segment_size(geometry: &Geometry, policies: &Policies) -> Result<u64> {
    if !geometry.is_valid() {
        return Err(Error::BadSegment { reason: "its settings are out of range" });
    }
    let size = Segment::size(geometry, arena_bytes(geometry, policies));
    // In a large segment the last few frames can do without a huge page.
    Ok(size.next_multiple_of(if size < 64 * HUGE_PAGE as u64 { HUGE_PAGE as u64 } else { 1 << 16 }))
}

/// Makes a new segment in `fd`, which is zeroed and of at least [`segment_size`] bytes. The lock
/// file holds `token` already.
pub fn format_segment(
    fd: OwnedFd,
    dir: DataDir,
    geometry: &Geometry,
    token: u64,
    policies: &Policies,
    policy: &str,
) -> Result<Cluster> {
    let policy = policies.number(policy)?;
    segment_size(geometry, policies)?;
    let prepare = |segment: &Segment<'_>| format_pools(segment, policies, policy);
    Cluster::format(fd, dir, (geometry, arena_bytes(geometry, policies)), token, policies, prepare)
}

/// A segment of `temp_buffers` frames that only this process knows of.
pub(crate) fn local_segment(shared: &Cluster) -> Result<Cluster> {
    let frames = shared.segment().header.temp_frames.load(SeqCst).max(1);
    let geometry = Geometry { frames, max_backends: 1, ..shared.geometry() };
    let policies = Policies::default();
    let failed = |source| Error::io("make temporary buffers for", shared.dir().path(), source);
    let fd = above_streams(|| memfd_create("pagepool temporary", MFdFlags::MFD_CLOEXEC))
        .map_err(failed)?;
    nix::unistd::ftruncate(&fd, segment_size(&geometry, &policies)? as _)
        .map_err(|errno| failed(errno.into()))?;
    let token = RandomState::new().hash_one(std::process::id());
    let local = format_segment(fd, shared.dir().clone(), &geometry, token, &policies, "clock")?;
    local.make_local();
    Ok(local)
}

/// Gives the frames of a segment that is not yet published to the default pool, but for the spares.
fn format_pools(segment: &Segment<'_>, policies: &Policies, policy: u32) -> Result<()> {
    let frames = segment.geometry.frames;
    let pools = [
        (PoolId::DEFAULT, policy, frames),
        (PoolId::SPARE, policies.number("clock")?, SPARE_FRAMES),
    ];
    for (id, policy, frames) in pools {
        let entry = &segment.pools[id.index()];
        entry.name.set(DEFAULT_NAME.as_bytes());
        entry.policy.store(policy, Relaxed);
        entry.target.store(frames, Relaxed);
    }
    segment.pools[PoolId::DEFAULT.index()].oid.store(DEFAULT_OID, Relaxed);
    for spare in &segment.descriptors[frames as usize..] {
        spare.pool.store(PoolId::SPARE.0, Relaxed);
    }
    lay_out(segment, policies);
    pools.iter().for_each(|pool| Pool::new(segment, policies, pool.0, None).rebuild());
    Ok(())
}
