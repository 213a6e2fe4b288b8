//! What each frame holds, as seen without a lock.

use crate::raw;
use pagepool_engine::cluster::{Cluster, pool_name};
use pagepool_engine::pools::Record;
use pagepool_shmem::FrameId;
use serde::Serialize;
use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

/// One frame.
#[derive(Clone, Debug, Serialize)]
pub struct FrameInfo {
    /// Its number, from 0.
    pub frame: u32,
    /// Its pool's name.
    pub pool: String,
    /// The relation of its page; `None` if it is empty.
    pub relation: Option<String>,
    /// The block number of its page.
    pub block: u32,
    /// Whether the page has changes that its file lacks.
    pub dirty: bool,
    /// The policy's count or reference bit.
    pub usage: u8,
    /// Pins and latches on it.
    pub pins: u32,
}

/// What a frame is doing; a later one says more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FrameUse {
    /// It has no page.
    Free,
    /// Its page is as in its file.
    Clean,
    /// Its page has changes that its file lacks.
    Dirty,
    /// It is pinned or latched.
    Pinned,
}

/// What the frames of a segment hold.
pub trait Census {
    /// Every frame but the spare ones.
    fn frames(&self) -> Vec<FrameInfo>;

    /// The same frames, in a byte each.
    fn frame_uses(&self) -> Vec<FrameUse>;

    /// Every page in a frame, with the policy's count for it.
    fn resident_pages(&self) -> impl Iterator<Item = (Record, u8)>;
}

impl Census for Cluster {
    fn frames(&self) -> Vec<FrameInfo> {
        let (segment, pins) = (raw::segment(self), pins(self));
        let frames = segment.frames().map(|(frame, descriptor)| {
            let (state, tag) = (descriptor.state(), descriptor.tag());
            FrameInfo {
                frame: frame.0,
                pool: pool_name(&segment.pools[descriptor.pool().index()]),
                relation: state.is_valid().then(|| self.relation_name(tag.relation())).flatten(),
                block: tag.block(),
                dirty: descriptor.is_dirty(),
                usage: descriptor.usage.load(Relaxed),
                pins: pins.get(&frame).copied().unwrap_or(0),
            }
        });
        frames.take(segment.geometry.frames as usize).collect()
    }

    fn frame_uses(&self) -> Vec<FrameUse> {
        let mut uses =
            Vec::from_iter(raw::segment(self).descriptors.iter().map(|descriptor| {
                match (descriptor.state().is_valid(), descriptor.is_dirty()) {
                    (false, _) => FrameUse::Free,
                    (true, false) => FrameUse::Clean,
                    (true, true) => FrameUse::Dirty,
                }
            }));
        pins(self).keys().for_each(|frame| uses[frame.index()] = FrameUse::Pinned);
        uses.truncate(self.geometry().frames as usize);
        uses
    }

    fn resident_pages(&self) -> impl Iterator<Item = (Record, u8)> {
        let valid = raw::segment(self)
            .descriptors
            .iter()
            .filter(|descriptor| descriptor.state().is_valid());
        valid.map(|it| {
            (Record { page: it.tag().0, pool: it.pool().shown().0 }, it.usage.load(Relaxed))
        })
    }
}

/// The pins and latches on each frame that has any.
pub(crate) fn pins(cluster: &Cluster) -> HashMap<FrameId, u32> {
    let (segment, mut pins) = (raw::segment(cluster), HashMap::<_, u32>::new());
    for (id, slot) in segment.used_slots() {
        let is_latched =
            |frame: &FrameId| segment.descriptors[frame.index()].state().writer() == Some(id);
        for (frame, holds) in
            slot.pinned().chain(slot.claimed().filter(is_latched).map(|frame| (frame, 1)))
        {
            let count = pins.entry(frame).or_default();
            *count = count.saturating_add(holds);
        }
    }
    pins
}
