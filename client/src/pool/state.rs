//! A pool's free list and policy state, which its lock guards and the descriptors can rebuild.

use super::frames::PoolFrames;
use crate::Result;
use crate::locks::Locked;
use crate::page::Claim;
use crate::policy::{Policies, Policy};
use crate::session::Session;
use crate::wait::Wait;
use pagepool_policies::{Frames, Hint, Notice};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::{MAX_NAME, SPARE_FRAMES};
use pagepool_shmem::{FrameId, FreeList, PoolEntry, PoolId, Segment, State, Tag};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

pub(crate) fn pool_name(pool: &PoolEntry) -> String {
    String::from_utf8_lossy(pool.name.get(&mut [0; MAX_NAME])).into_owned()
}

/// Gives the frames of a segment that is not yet published to the default pool, but for the spares.
pub(crate) fn format_pools(segment: &Segment<'_>, policies: &Policies, policy: u32) -> Result<()> {
    let frames = segment.geometry.frames;
    let pools = [
        (PoolId::DEFAULT, policy, frames),
        (PoolId::SPARE, policies.number("clock")?, SPARE_FRAMES),
    ];
    for (id, policy, frames) in pools {
        let entry = &segment.pools[id.index()];
        entry.name.set(super::DEFAULT_NAME.as_bytes());
        entry.policy.store(policy, Relaxed);
        entry.target.store(frames, Relaxed);
    }
    segment.pools[PoolId::DEFAULT.index()].oid.store(super::DEFAULT_OID, Relaxed);
    for spare in &segment.descriptors[frames as usize..] {
        spare.pool.store(PoolId::SPARE.0, Relaxed);
    }
    super::layout::lay_out(segment, policies);
    pools.iter().for_each(|pool| Pool::new(segment, policies, pool.0, None).rebuild());
    Ok(())
}

/// A pool that nobody else is using.
pub(crate) struct Pool<'a> {
    segment: &'a Segment<'a>,
    policies: &'a Policies,
    pub(super) id: PoolId,
    pub(super) frames: PoolFrames<'a>,
    lock: Option<Locked<'a>>,
}

impl Session {
    #[inline]
    pub(super) fn lock_pool_entry(&self, id: PoolId, wait: &mut Wait) -> Result<Locked<'_>> {
        let entry = &self.segment().pools[id.index()];
        self.lock(wait, &entry.lock, &|| format!("the policy of pool {:?}", pool_name(entry)))
    }

    pub(crate) fn lock_pool(&self, id: PoolId, wait: &mut Wait) -> Result<Pool<'_>> {
        let mut locked = self.lock_pool_entry(id, wait)?;
        while locked.needs_repair() && self.segment().header.layout_is_changing.load(SeqCst) != 0 {
            drop(locked);
            self.repair_layout(wait)?;
            locked = self.lock_pool_entry(id, wait)?;
        }
        let needs_repair = locked.needs_repair();
        let mut pool =
            Pool::new(self.segment(), self.cluster().policies()?, id, Some((self, locked)));
        if needs_repair {
            pool.rebuild();
        }
        Ok(pool)
    }

    /// Switches a pool's policy. Its pages stay, and their history is forgotten.
    pub(crate) fn set_policy(&self, id: PoolId, policy: u32) -> Result<()> {
        self.ensure_live()?;
        let mut pool = self.lock_pool(id, &mut Wait::default())?;
        if pool.entry().policy.swap(policy, SeqCst) != policy {
            point(Point::PolicySwitched);
            pool.rebuild();
        }
        Ok(())
    }
}

impl<'a> Pool<'a> {
    fn new(
        segment: &'a Segment<'a>,
        policies: &'a Policies,
        id: PoolId,
        holder: Option<(&'a Session, Locked<'a>)>,
    ) -> Self {
        let (session, lock) = holder.unzip();
        Self { segment, policies, id, frames: PoolFrames::new(segment, id, session), lock }
    }

    pub(crate) fn entry(&self) -> &'a PoolEntry {
        &self.segment.pools[self.id.index()]
    }

    pub(crate) fn free_list(&self) -> FreeList<'a> {
        self.segment.free_list(self.id)
    }

    /// Its frames, in the order of their positions.
    pub(crate) fn members(
        &self,
    ) -> impl DoubleEndedIterator<Item = FrameId> + ExactSizeIterator + use<'a> {
        self.frames.members().iter().map(|member| FrameId(member.load(Relaxed)))
    }

    pub(crate) fn position(&self, frame: FrameId) -> u32 {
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
        self.frames = PoolFrames::new(self.segment, self.id, self.frames.session);
    }

    /// Takes a frame that a ring filled earlier for `tag`. It still holds its old page.
    pub(super) fn take_back(&mut self, frame: FrameId, tag: Tag, hint: Hint) -> Option<Claim<'a>> {
        let position = self.position(frame);
        let (policy, state, size, frames) = self.policy();
        frames.claim(position).then_some(())?;
        policy.freed(state, size, position, frames);
        policy.load(state, size, position, tag.0, hint, frames);
        self.frames.victim.take()
    }

    /// Takes a free frame for `tag`.
    pub(super) fn take_free(&mut self, tag: Tag, hint: Hint) -> Option<Claim<'a>> {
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
    pub(super) fn take_victim(&mut self, tag: Tag, hint: Hint) -> Option<Claim<'a>> {
        let (policy, state, size, frames) = self.policy();
        policy.replace(state, size, tag.0, hint, frames)?;
        point(Point::PolicyChoseVictim);
        self.frames.victim.take()
    }

    /// Gives back a victim that keeps its old page.
    pub(super) fn reject(&mut self, frame: FrameId) {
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
            descriptor.release_cap.store(policy.on_release().cap(), Relaxed);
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
}
