//! A pool's frames as its policy sees them.

use crate::slots::{Claim, OwnedSlot};
use crate::storage::unflushed_lsn;
use crate::sys::prefetch::prefetch;
use pagepool_policies::Frames;
use pagepool_shmem::{ClaimKind, Denial, Descriptor, Flag, FrameId, Mode, PoolId, Segment};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

/// Why unpinned frames were not taken as victims.
#[derive(Clone, Copy, Default)]
pub(crate) struct PassedOver {
    /// The last write of one had failed.
    pub(crate) unwritable: bool,
    /// The lowest log position that would make one writable.
    pub(crate) lsn: Option<u64>,
    /// The backend has no room for another claim.
    pub(crate) no_room: bool,
}

pub(super) struct PoolFrames<'a> {
    segment: &'a Segment<'a>,
    pool: PoolId,
    members: &'a [AtomicU32],
    /// Absent while a new segment is formatted, when nothing is pinned or claimed.
    pub(super) slot: Option<&'a OwnedSlot>,
    pub(super) retries_failed_writes: bool,
    pub(super) passed_over: PassedOver,
    pub(super) victim: Option<Claim<'a>>,
}

impl<'a> PoolFrames<'a> {
    pub(super) fn new(segment: &'a Segment<'a>, pool: PoolId, slot: Option<&'a OwnedSlot>) -> Self {
        let entry = &segment.pools[pool.index()];
        let members = &segment.members[entry.first_member.load(Relaxed) as usize..]
            [..entry.frames.load(Relaxed) as usize];
        let passed_over = PassedOver::default();
        Self {
            segment,
            pool,
            members,
            slot,
            retries_failed_writes: false,
            passed_over,
            victim: None,
        }
    }

    pub(super) fn members(&self) -> &'a [AtomicU32] {
        self.members
    }

    #[inline]
    pub(super) fn frame(&self, position: u32) -> FrameId {
        FrameId(self.members[position as usize].load(Relaxed))
    }

    #[inline]
    fn descriptor(&self, position: u32) -> &'a Descriptor {
        &self.segment.descriptors[self.frame(position).index()]
    }

    /// Claims `frame` unless it is pinned. Somebody may still be writing it back.
    #[inline]
    pub(super) fn claim_unpinned(&mut self, frame: FrameId) -> Option<Claim<'a>> {
        let slot = self.slot?;
        let claim = Claim::new(slot, frame, ClaimKind::Evict)
            .inspect_err(|denial| self.passed_over.no_room |= *denial == Denial::Full)
            .ok()?;
        let latches = slot.latches();
        let others = latches.survey(frame);
        (latches.holder(frame, others, Mode::PINS).is_none() && latches.own_holds(frame) == 0)
            .then_some(claim)
    }

    /// Makes `frame` the victim, unless it is free, pinned or cannot be written.
    #[inline]
    pub(super) fn claim_without_a_look(&mut self, frame: FrameId) -> bool {
        if self.segment.free_list(self.pool).contains(frame) {
            return false;
        }
        let claim = self.claim_unpinned(frame);
        self.victim =
            claim.filter(|claim| !claim.descriptor().is_dirty() || self.can_be_written(claim));
        self.victim.is_some()
    }

    fn can_be_written(&mut self, claim: &Claim<'_>) -> bool {
        if let Some(lsn) = unflushed_lsn(self.segment, claim.frame()) {
            self.passed_over.lsn = Some(self.passed_over.lsn.map_or(lsn, |lowest| lowest.min(lsn)));
            return false;
        }
        let is_suspect = claim.descriptor().has(Flag::WriteFailed) && !self.retries_failed_writes;
        self.passed_over.unwritable |= is_suspect;
        !is_suspect
    }
}

impl Frames for PoolFrames<'_> {
    #[inline]
    fn usage(&self, position: u32) -> u8 {
        self.descriptor(position).usage.load(Relaxed)
    }

    #[inline]
    fn set_usage(&mut self, position: u32, usage: u8) {
        self.descriptor(position).usage.store(usage, Relaxed);
    }

    #[inline]
    fn page(&self, position: u32) -> u64 {
        self.descriptor(position).tag().0
    }

    #[inline]
    fn is_pinned(&self, position: u32) -> bool {
        let frame = self.frame(position);
        self.segment.free_list(self.pool).contains(frame)
            || self.descriptor(position).has(Flag::InRun) && self.segment.is_being_made(frame)
            || self.slot.is_some_and(|slot| slot.latches().looks_pinned(frame))
    }

    fn claim(&mut self, position: u32) -> bool {
        // Looking first spares the readers of a pinned page a claim that is bound to fail.
        !self.is_pinned(position) && self.claim_without_a_look(self.frame(position))
    }

    #[inline]
    fn usages(&self, first: u32, usages: &mut [u8]) {
        let descriptors = self.segment.descriptors;
        for (usage, member) in usages.iter_mut().zip(&self.members[first as usize..]) {
            *usage = descriptors[member.load(Relaxed) as usize].usage.load(Relaxed);
        }
    }

    #[inline]
    fn prefetch(&self, address: *const u8) {
        prefetch(address);
    }
}
