//! Looking at a segment without changing it. Nothing is locked, so figures may be a moment apart.

use crate::cluster::Cluster;
use crate::policy::Policies;
use crate::pool::pool_name;
use pagepool_shmem::limits::MAX_POOLS;
use pagepool_shmem::{Counter, Slot, SlotId};
use serde::{Deserialize, Serialize};
use std::fmt;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// The counters of a daemon.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stats {
    /// Each pool, the default one first.
    pub pools: Vec<PoolStats>,
}

/// The counters of one pool.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PoolStats {
    /// The pool's name.
    pub name: String,
    /// Its replacement policy.
    pub policy: String,
    /// Its frames.
    pub nbuffers: u64,
    /// Accesses that found their page in the pool.
    pub hits: u64,
    /// Accesses that loaded their page.
    pub reads: u64,
    /// Pages pushed out by a load.
    pub evictions: u64,
    /// Pages that now have changes which their file lacks.
    pub dirty: u64,
    /// Pages written to files.
    pub writes: u64,
    /// Evictions that had to write the page first.
    pub dirty_evictions: u64,
    /// Frames that are now free.
    pub free: u64,
}

/// What a backend is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum BackendKind {
    /// A process that attached over the socket.
    Client = 1,
    /// A process that the daemon forked for a user.
    Backend,
    /// The checkpointer.
    Checkpointer,
    /// A background writer.
    Writer,
    /// A child of the daemon that serves one request.
    Maintenance,
}

impl BackendKind {
    fn of(slot: &Slot) -> Option<Self> {
        let number = slot.kind.load(SeqCst);
        let kinds =
            [Self::Client, Self::Backend, Self::Checkpointer, Self::Writer, Self::Maintenance];
        kinds.into_iter().find(|&kind| kind as u32 == number)
    }

    /// Whether it takes one of the `max_backends` slots.
    pub fn is_client(self) -> bool {
        matches!(self, Self::Client | Self::Backend)
    }
}

impl fmt::Display for BackendKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// One attached process.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BackendInfo {
    /// Its slot.
    pub slot: u32,
    /// Its pid, in its own namespace.
    pub pid: u32,
    /// What it is for.
    pub kind: BackendKind,
    /// Its pins and latches.
    pub pins: u32,
}

/// One frame.
#[derive(Clone, Debug, Serialize)]
pub struct FrameInfo {
    /// Its number, from 0.
    pub frame: u32,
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

impl Cluster {
    /// The counters of every pool.
    pub fn stats(&self) -> Stats {
        let segment = self.segment();
        let mut dirty = [0; MAX_POOLS];
        for descriptor in segment.descriptors.iter().filter(|descriptor| descriptor.is_dirty()) {
            dirty[descriptor.pool().index()] += 1;
        }
        let pools =
            segment.pools.iter().enumerate().filter(|(_, pool)| pool.frames.load(Relaxed) > 0);
        let pools = pools.map(|(index, pool)| {
            let total = |counter: fn(&Slot, usize) -> &Counter| {
                segment.used_slots().map(|(_, slot)| counter(slot, index).get()).sum()
            };
            PoolStats {
                name: pool_name(pool),
                policy: Policies::name_in(segment.header, pool.policy.load(Relaxed)),
                nbuffers: pool.frames.load(Relaxed).into(),
                hits: total(|slot, pool| &slot.hits[pool]),
                reads: total(|slot, pool| &slot.counters[pool].reads),
                evictions: total(|slot, pool| &slot.counters[pool].evictions),
                dirty: dirty[index],
                writes: total(|slot, pool| &slot.counters[pool].writes),
                dirty_evictions: total(|slot, pool| &slot.counters[pool].dirty_evictions),
                free: pool.free_frames().into(),
            }
        });
        Stats { pools: pools.collect() }
    }

    fn backend(&self, id: SlotId) -> Option<BackendInfo> {
        let slot = self.segment().slots.get(id.index())?;
        let pins = slot
            .pinned()
            .map(|held| held.1)
            .fold(slot.claimed().count() as u32, u32::saturating_add);
        Some(BackendInfo {
            slot: id.0.into(),
            pid: slot.pid.load(SeqCst),
            kind: BackendKind::of(slot)?,
            pins,
        })
    }

    /// Every backend that has not been reaped.
    pub fn backends(&self) -> Vec<BackendInfo> {
        self.segment().used_slots().filter_map(|(id, _)| self.backend(id)).collect()
    }

    pub(crate) fn describe_backend(&self, id: SlotId) -> String {
        match self.backend(id) {
            Some(backend) => format!("{} with pid {} (slot {})", backend.kind, backend.pid, id.0),
            None => format!("slot {}", id.0),
        }
    }

    /// Every frame.
    pub fn frames(&self) -> Vec<FrameInfo> {
        let segment = self.segment();
        let frames = segment.frames().map(|(frame, descriptor)| {
            let (state, tag) = (descriptor.state(), descriptor.tag());
            FrameInfo {
                frame: frame.0,
                relation: state.is_valid().then(|| self.relation_name(tag.relation())).flatten(),
                block: tag.block(),
                dirty: descriptor.is_dirty(),
                usage: descriptor.usage.load(Relaxed),
                pins: state.writer().is_some().into(),
            }
        });
        let mut frames: Vec<_> = frames.collect();
        for (frame, holds) in segment.used_slots().flat_map(|(_, slot)| slot.pinned()) {
            frames[frame.index()].pins = frames[frame.index()].pins.saturating_add(holds);
        }
        frames
    }
}
