//! Taking outdated pages of a loader relation out of the pool.
//!
//! A frame that somebody still reads goes to the free list all the same. Nobody gets a free frame
//! while it is held, so the reader keeps the old bytes and nobody waits for it.

use crate::error::{Error, Result};
use crate::loads::Loads;
use crate::pages::RelationPages;
use crate::pools::Pools;
use crate::slots::{Claim, OwnedSlot, Wait};
use pagepool_shmem::{ClaimKind, Denial, FrameId, Mode, RelationId, Tag};
use std::ops::{Range, RangeBounds};
use std::sync::atomic::Ordering::SeqCst;

/// Discards `blocks` of a loader relation, even if a loader is at work on them now.
pub fn invalidate(relation: &RelationPages, blocks: impl RangeBounds<u32>) -> Result<()> {
    if !relation.has_loader() {
        return Err(relation.location().invalid("only a loader's pages can be invalidated"));
    }
    let (slot, id, blocks) = (relation.slot(), relation.id(), relation.clamp(blocks)?);
    outdate_loads(slot, id, &blocks)?;
    for (tag, frame) in slot.frames_of(id, blocks)? {
        if let Some(claim) = claim_unpinned_page(slot, frame, tag)? {
            relation.pages().hits.pools.free_frame(claim)?;
        }
    }
    Ok(())
}

/// Changes some bytes of a loader's page, if it is in the pool, to what its source now has.
pub(super) fn amend(pools: &Pools, tag: Tag, range: Range<usize>, bytes: &[u8]) -> Result<()> {
    let slot = &pools.slot;
    outdate_loads(slot, tag.relation(), &(tag.block()..tag.block().saturating_add(1)))?;
    let Some(frame) = slot.look_up(tag)? else { return Ok(()) };
    let Some(claim) = claim_unpinned_page(slot, frame, tag)? else { return Ok(()) };
    let (latches, descriptor) = (slot.latches(), claim.descriptor());
    if latches.holder(frame, descriptor.visitors(), Mode::ALL).is_some()
        || latches.own_holds(frame) > 0
    {
        return pools.free_frame(claim);
    }
    // A death in between leaves no page, rather than half of one.
    descriptor.invalidate();
    std::sync::atomic::compiler_fence(SeqCst);
    // SAFETY: the frame is claimed, and nobody holds it.
    let page = unsafe { &mut *slot.segment().page(frame) };
    page[range].copy_from_slice(bytes);
    descriptor.validate();
    Ok(())
}

/// Must come before the frames are looked for: see `copy_in`.
fn outdate_loads(slot: &OwnedSlot, id: RelationId, blocks: &Range<u32>) -> Result<()> {
    slot.ensure_live()?;
    let run_pages = slot.segment().relation(id).ok_or(Error::Dropped)?.run_pages();
    Loads::end_runs(slot.cluster(), id, blocks, run_pages.max(1));
    Ok(())
}

/// Claims and surveys `frame` once nobody has it pinned. `None` if it no longer has the page.
pub(crate) fn claim_unpinned_page(
    slot: &OwnedSlot,
    frame: FrameId,
    tag: Tag,
) -> Result<Option<Claim<'_>>> {
    let (latches, wait) = (slot.latches(), &mut Wait::default());
    loop {
        let claim = match Claim::new(slot, frame, ClaimKind::Evict) {
            Ok(claim) if claim.holds(tag) => claim,
            Err(Denial::Claimed(state)) if slot.descriptor(frame).tag() == tag => {
                slot.pause_for_claim(wait, frame, state)?;
                continue;
            }
            Err(Denial::Full) => return Err(Error::too_many_held()),
            _ => return Ok(None),
        };
        if latches.own_entry(frame, Mode::Pin).is_some() {
            return Err(Error::SelfDeadlock { what: slot.cluster().describe_frame(frame) });
        }
        let Some(holder) = latches.holder(frame, latches.survey(frame), &[Mode::Pin]) else {
            return Ok(Some(claim));
        };
        drop(claim);
        slot.pause_for_holder(wait, frame, holder)?;
    }
}
