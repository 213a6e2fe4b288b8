//! A pool's free list and policy state, which its lock guards and the descriptors can rebuild.

use super::frames::{PassedOver, PoolFrames};
use crate::cluster::{Policies, Policy};
use crate::slots::{Claim, Locked, OwnedSlot};
use pagepool_policies::{Frames, Hint, Notice};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{Descriptor, FrameId, FreeList, PoolEntry, PoolId, Segment, State, Tag};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// A pool that nobody else is using.
pub struct Pool<'a> {
    segment: &'a Segment<'a>,
    policies: &'a Policies,
    pub(super) id: PoolId,
    pub(super) frames: PoolFrames<'a>,
    lock: Option<Locked<'a>>,
}

impl<'a> Pool<'a> {
    pub(super) fn new(
        segment: &'a Segment<'a>,
        policies: &'a Policies,
        id: PoolId,
        holder: Option<(&'a OwnedSlot, Locked<'a>)>,
    ) -> Self {
        let (slot, lock) = holder.unzip();
        Self { segment, policies, id, frames: PoolFrames::new(segment, id, slot), lock }
    }

    pub(crate) fn entry(&self) -> &'a PoolEntry {
        &self.segment.pools[self.id.index()]
    }

    pub(crate) fn free_list(&self) -> FreeList<'a> {
        self.segment.free_list(self.id)
    }

    /// Its frames, in the order of their positions.
    pub fn members(
        &self,
    ) -> impl DoubleEndedIterator<Item = FrameId> + ExactSizeIterator + use<'a> {
        self.frames.members().iter().map(|member| FrameId(member.load(Relaxed)))
    }

    #[inline]
    pub fn position(&self, frame: FrameId) -> u32 {
        self.segment.extras[frame.index()].position.load(Relaxed)
    }

    /// The policy with the arguments that all its calls take.
    #[inline]
    pub(super) fn policy(&mut self) -> (Policy, &mut [u8], u32, &mut PoolFrames<'a>) {
        let (policy, size) = (
            self.policies.all()[self.entry().policy.load(Relaxed) as usize],
            self.frames.members().len() as u32,
        );
        // SAFETY: a `Pool` is made only under the pool's lock, or before the segment is published,
        // and `&mut self` makes this the only reference from it.
        let state = unsafe { &mut *self.segment.policy_state(self.id, policy.state_size(size)) };
        (policy, state, size, &mut self.frames)
    }

    /// The policy's state, as bytes.
    pub(super) fn state(&mut self) -> &mut [u8] {
        if self.frames.members().is_empty() { &mut [] } else { self.policy().1 }
    }

    /// Takes in the pool's new size and place, after frames have moved.
    pub(super) fn follow_layout(&mut self) {
        self.frames = PoolFrames::new(self.segment, self.id, self.frames.slot);
    }

    /// The descriptor of `frame`, if it is this pool's.
    #[inline]
    pub(crate) fn own_descriptor(&self, frame: FrameId) -> Option<&'a Descriptor> {
        self.segment.descriptors.get(frame.index()).filter(|it| it.pool() == self.id)
    }

    /// Takes a frame that a ring filled earlier for `tag`. It still holds its old page.
    #[inline]
    pub(crate) fn take_back(&mut self, frame: FrameId, tag: Tag, hint: Hint) -> Option<Claim<'a>> {
        let position = self.position(frame);
        let (policy, state, size, frames) = self.policy();
        frames.claim_without_a_look(frame).then_some(())?;
        policy.freed(state, size, position, frames);
        policy.load(state, size, position, tag.0, hint, frames);
        self.frames.victim.take()
    }

    /// Takes a free frame for `tag`.
    pub(crate) fn take_free(&mut self, tag: Tag, hint: Hint) -> Option<Claim<'a>> {
        let mut claim = None;
        let frame = self.free_list().pop(|frame| {
            claim = self.frames.claim_unpinned(frame);
            claim.is_some()
        })?;
        point(Point::FreeFramePopped);
        let position = self.position(frame);
        let (policy, state, size, frames) = self.policy();
        policy.load(state, size, position, tag.0, hint, frames);
        claim
    }

    /// Takes the policy's victim for `tag`. It still holds its old page.
    pub(crate) fn take_victim(&mut self, tag: Tag, hint: Hint) -> Option<Claim<'a>> {
        let (policy, state, size, frames) = self.policy();
        policy.replace(state, size, tag.0, hint, frames)?;
        point(Point::PolicyChoseVictim);
        self.frames.victim.take()
    }

    /// Gives back a victim that keeps its old page.
    pub(crate) fn reject(&mut self, frame: FrameId) {
        let position = self.position(frame);
        let (policy, state, size, frames) = self.policy();
        policy.rejected(state, size, position, frames);
    }

    /// Puts a claimed frame that has no tag at the front of the free list.
    pub(crate) fn free(&mut self, frame: FrameId) {
        if !self.free_list().contains(frame) {
            let position = self.position(frame);
            let (policy, state, size, frames) = self.policy();
            policy.freed(state, size, position, frames);
            point(Point::PolicyToldFreed);
            self.free_list().push(frame);
            point(Point::FreeFramePushed);
        }
    }

    /// As [`Pool::free`], for a frame whose `page` has gone with a victim of its run.
    pub(super) fn free_evicted(&mut self, frame: FrameId, page: Tag) {
        if !self.free_list().contains(frame) {
            let position = self.position(frame);
            let (policy, state, size, frames) = self.policy();
            policy.evicted(state, size, position, page.0, frames);
            self.free_list().push(frame);
        }
    }

    /// Up to `count` of the frames next to be evicted that are `wanted`, from a look at about `limit`.
    pub(crate) fn coldest(
        &mut self,
        count: usize,
        limit: u32,
        wanted: impl Fn(FrameId) -> bool,
    ) -> Vec<FrameId> {
        let (policy, state, size, frames) = self.policy();
        let positions = policy.coldest(state, size, (count, limit), frames, |frames, position| {
            wanted(frames.frame(position))
        });
        positions.into_iter().map(|position| frames.frame(position)).collect()
    }

    /// Makes the free list and the policy's state anew from the descriptors.
    pub(super) fn rebuild(&mut self) {
        self.free_list().reset();
        if !self.frames.members().is_empty() {
            self.list_frames();
        }
        if let Some(lock) = &self.lock {
            lock.repaired();
        }
    }

    fn list_frames(&mut self) {
        let (segment, free_list) = (self.segment, self.free_list());
        let (policy, state, size, frames) = self.policy();
        policy.init(state, size, frames);
        point(Point::RepairPolicyReset);

        // Backwards, so that free frames are used in order.
        for frame in self.members().rev() {
            let descriptor = &segment.descriptors[frame.index()];
            descriptor.hit_cap.store(policy.on_hit().cap(), Relaxed);
            descriptor.set_release_cap(policy.on_release().cap());
            // The state comes first: an unclaimed frame with no tag stays so while we have the lock.
            let state = descriptor.state();
            if state == State::EMPTY && descriptor.tag() == Tag::NONE {
                free_list.push(frame);
            } else {
                free_list.forget(frame);
                if !state.is_valid() {
                    self.entry().has_strays.store(1, SeqCst);
                }
            }
            point(Point::RepairFrameListed);
        }
        for (position, _) in
            (0..).zip(self.members()).filter(|&(_, frame)| !free_list.contains(frame))
        {
            let (policy, state, size, frames) = self.policy();
            let usage = frames.usage(position);
            frames.set_usage(position, 0);
            policy.load(state, size, position, frames.page(position), Hint::Normal, frames);
            // A count of hits is in the descriptor, and so is the one piece of history that is kept.
            if let Notice::Count(cap) = policy.on_hit() {
                frames.set_usage(position, usage.min(cap));
            }
        }
    }

    /// Its policy, and a copy of that policy's state.
    pub fn copy_policy(&mut self) -> (Policy, Vec<u8>) {
        let (policy, state, ..) = self.policy();
        (policy, state.to_vec())
    }

    /// Has [`Pool::take_victim`] consider pages whose last write failed.
    pub(crate) fn retry_failed_writes(&mut self) {
        self.frames.retries_failed_writes = true;
    }

    /// Why [`Pool::take_victim`] did not take some frames that were unpinned.
    pub(crate) fn passed_over(&self) -> PassedOver {
        self.frames.passed_over
    }

    /// Whether it has no free frame, and its policy never evicts.
    pub(crate) fn is_full_for_good(&mut self) -> bool {
        !self.policy().0.evicts() && self.entry().free_frames() == 0
    }
}
