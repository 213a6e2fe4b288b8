//! A copy of a pool as its policy sees it, to look at or to run the policy on.

use crate::census::pins;
use crate::raw;
use pagepool::{Backend, Result};
use pagepool_engine::cluster::Policy;
use pagepool_engine::session::Session;
use pagepool_engine::slots::Wait;
use pagepool_shmem::{PoolId, Tag};
use std::sync::atomic::Ordering::Relaxed;

/// One frame of a [`Snapshot`].
#[derive(Clone, Copy, Debug)]
pub struct FrameState {
    /// Its number in the segment.
    pub frame: u32,
    /// Its page's key; `None` if it is free.
    pub page: Option<u64>,
    /// The policy's count or reference bit.
    pub usage: u8,
    /// Its pins and latches.
    pub pins: u32,
    /// Whether the page has changes that its file lacks.
    pub is_dirty: bool,
}

/// A pool at one moment.
pub struct Snapshot {
    /// Its policy.
    pub policy: Policy,
    /// The policy's state.
    pub state: Vec<u8>,
    /// By position in the pool.
    pub frames: Vec<FrameState>,
}

/// A copy of the default pool's policy state and frames.
pub fn snapshot(backend: &Backend) -> Result<Snapshot> {
    let Session { slot, pools, .. } = backend.as_ref();
    slot.ensure_live()?;
    let pins = pins(slot.cluster());
    let mut pool = pools.lock_pool(PoolId::DEFAULT, &mut Wait::default())?;
    let frames = Vec::from_iter(pool.members().map(|frame| {
        let descriptor = &raw::segment(slot.cluster()).descriptors[frame.index()];
        FrameState {
            frame: frame.0,
            page: Some(descriptor.tag()).filter(|&tag| tag != Tag::NONE).map(|tag| tag.0),
            usage: descriptor.usage.load(Relaxed),
            pins: pins.get(&frame).copied().unwrap_or(0),
            is_dirty: descriptor.is_dirty(),
        }
    }));
    let (policy, state) = pool.copy_policy();
    Ok(Snapshot { policy, state, frames })
}
