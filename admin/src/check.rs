//! Verifies the segment's invariants while it is in use. Each check holds whatever lock or latch
//! makes its invariant exact, so a busy pool gives no false alarm.

use crate::raw;
use pagepool::{Backend, Result};
use pagepool_engine::session::Session;
use pagepool_engine::slots::{OwnedSlot, Patience, StillPage, Wait};
use pagepool_shmem::limits::TABLE_PARTITIONS;
use pagepool_shmem::{FrameId, PoolId, SlotId, Tag};
use std::collections::HashSet;
use std::sync::atomic::Ordering::SeqCst;

/// The invariants of the segment that are broken, a line each.
pub fn check(backend: &Backend) -> Result<Vec<String>> {
    let (session, slot) = (backend.as_ref(), &backend.as_ref().slot);
    slot.ensure_live()?;
    slot.cluster().reap_dead();
    let mut broken = Vec::new();
    check_slots(slot, &mut broken);
    for partition in 0..TABLE_PARTITIONS {
        check_partition(slot, partition, &mut broken)?;
    }
    for (pool, _) in (0..)
        .map(PoolId)
        .zip(raw::segment(slot.cluster()).pools)
        .filter(|(_, pool)| pool.frames.load(SeqCst) > 0)
    {
        check_pool(session, pool, &mut broken)?;
    }
    for (frame, _) in raw::segment(slot.cluster()).frames() {
        check_frame(slot, frame, &mut broken)?;
    }
    Ok(broken)
}

/// Whether `is_left` holds of a slot that is free both before and after the look.
fn is_left_by(slot: &OwnedSlot, id: SlotId, is_left: impl Fn() -> bool) -> bool {
    raw::segment(slot.cluster()).slots.get(id.index()).is_none_or(|other| {
        let generation = other.generation.load(SeqCst);
        !other.is_taken()
            && is_left()
            && !other.is_taken()
            && other.generation.load(SeqCst) == generation
    })
}

fn check_slots(slot: &OwnedSlot, broken: &mut Vec<String>) {
    let segment = raw::segment(slot.cluster());
    for (id, other) in segment.used_slots() {
        let mut held =
            other.pinned().map(|held| held.0).chain(other.claimed()).chain(other.flushing());
        let holds_any =
            || other.pinned().count() + other.claimed().count() + other.flushing().count() > 0;
        if is_left_by(slot, id, || holds_any() || other.undo_length.load(SeqCst) != 0) {
            broken.push(format!("slot {} is free but has pins or an undo log", id.0));
        }
        if let Some(frame) = held.find(|frame| frame.index() >= segment.descriptors.len()) {
            broken.push(format!("slot {} holds frame {}, which does not exist", id.0, frame.0));
        }
    }
    for lock in segment.locks() {
        if let Some(owner) =
            lock.owner().filter(|&owner| is_left_by(slot, owner, || lock.owner() == Some(owner)))
        {
            broken.push(format!("slot {} is free but holds a lock", owner.0));
        }
    }
}

fn check_partition(slot: &OwnedSlot, partition: usize, broken: &mut Vec<String>) -> Result<()> {
    let table = raw::segment(slot.cluster()).table;
    let _locked = slot.lock_partition(partition)?;
    let mut tagged = 0;
    for (frame, descriptor) in raw::segment(slot.cluster()).frames() {
        let tag = descriptor.tag();
        if tag != Tag::NONE && table.partition(tag) == partition {
            tagged += 1;
            if table.find(tag) != Some(frame) {
                broken.push(format!(
                    "the page table does not lead to frame {} for its page",
                    frame.0
                ));
            }
        }
    }
    let chained = table.chained(partition).count();
    if chained != tagged {
        broken.push(format!(
            "part {partition} of the page table has {chained} entries for {tagged} pages"
        ));
    }
    Ok(())
}

fn check_pool(session: &Session, id: PoolId, broken: &mut Vec<String>) -> Result<()> {
    let slot = &session.slot;
    let (segment, pool) =
        (raw::segment(slot.cluster()), session.pools.lock_pool(id, &mut Wait::default())?);
    let listed: Vec<_> = segment.free_list(id).iter().take(segment.descriptors.len() + 1).collect();
    let free: HashSet<_> = listed.iter().copied().collect();
    if free.len() != listed.len() || free.len() != segment.pools[id.index()].free_frames() as usize
    {
        broken.push(format!("the free list of pool {} has a cycle or a wrong count", id.0));
    }
    for (position, frame) in (0..).zip(pool.members()) {
        let descriptor = &raw::segment(slot.cluster()).descriptors[frame.index()];
        if descriptor.pool() != id || pool.position(frame) != position {
            broken.push(format!("pool {} and frame {} disagree on its place", id.0, frame.0));
        }
        if free.contains(&frame) != segment.free_list(id).contains(frame) {
            broken.push(format!(
                "frame {} and the free list disagree on whether it is free",
                frame.0
            ));
        }
        if free.contains(&frame)
            && (descriptor.tag() != Tag::NONE
                || descriptor.state().is_valid()
                || descriptor.is_dirty())
        {
            broken.push(format!("frame {} is free but has a page", frame.0));
        }
    }
    Ok(())
}

fn check_frame(slot: &OwnedSlot, frame: FrameId, broken: &mut Vec<String>) -> Result<()> {
    let descriptor = &raw::segment(slot.cluster()).descriptors[frame.index()];
    if let Some(owner) = descriptor.state().owner() {
        if is_left_by(slot, owner, || descriptor.state().owner() == Some(owner)) {
            broken.push(format!("frame {} is claimed by slot {}, which is free", frame.0, owner.0));
        }
        return Ok(());
    }
    let tag = descriptor.tag();
    if let Some(_still) = StillPage::take(slot, (tag, frame), Patience::Try)?
        && (raw::segment(slot.cluster()).relation(tag.relation()).is_none()
            || raw::segment(slot.cluster()).bytes_in_page(tag) == 0)
    {
        broken.push(format!("frame {} has a page that is in no relation", frame.0));
    }
    Ok(())
}
