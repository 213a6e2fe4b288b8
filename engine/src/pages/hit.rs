//! The hit path: pinning or share-latching a page, and letting go.

use super::miss::{Found, Misses};
use super::supply::Supply;
use crate::error::{Error, Result};
use crate::pools::{Pools, Purpose};
use crate::slots::{Hold, OwnedSlot, Patience, Wait};
use pagepool_shmem::{Denial, Descriptor, Entry, FrameId, Mode, Slot, Tag};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

/// Whether the policy or a recording wants to hear of a hit. One branch serves both. A count at its
/// cap is left alone, so a hot page's line is never written.
#[inline(always)]
pub(super) fn is_of_interest(slot: &Slot, descriptor: &Descriptor) -> bool {
    descriptor.usage.load(Relaxed)
        < descriptor.hit_cap.load(Relaxed) | slot.trace_mask.load(Relaxed)
}

/// Holds pages that are resident, and hands the others to [`Misses`].
pub struct Hits {
    pub(crate) slot: OwnedSlot,
    pub(crate) pools: Rc<Pools>,
    pub(crate) misses: Misses,
}

impl Hits {
    /// Holds the page `tag`, loading it if need be. `None` only for [`Patience::Try`].
    #[inline(always)]
    pub(crate) fn hold(
        &self,
        tag: Tag,
        mode: Mode,
        patience: Patience,
        supply: &Supply,
    ) -> Result<Option<Hold<'_>>> {
        if let Some((frame, descriptor)) = self.slot.segment().table.peek(tag)
            && self.slot.latches().hold_first(frame, descriptor, tag, mode)
        {
            self.note_hit(frame, descriptor);
            return Ok(Some(Hold::first(frame, descriptor)));
        }
        self.hold_slowly(tag, mode, patience, supply).map_err(|error| *error)
    }

    /// The error is boxed so that the hit path's result can stay in registers.
    #[cold]
    fn hold_slowly(
        &self,
        tag: Tag,
        mode: Mode,
        patience: Patience,
        supply: &Supply,
    ) -> Result<Option<Hold<'_>>, Box<Error>> {
        // Still a hit, if the backend merely holds another page or this one is further down its chain.
        if let Some(hold) = self.hold_resident(tag, mode) {
            return Ok(Some(hold));
        }
        let wait = &mut Wait::default();
        loop {
            match supply.find(&self.misses, tag, patience)? {
                Found::Busy => return Ok(None),
                Found::Loaded(claim) => {
                    let (frame, descriptor) = (claim.frame(), self.slot.descriptor(claim.frame()));
                    let entry = self
                        .slot
                        .latches()
                        .hold_claimed(frame, mode)
                        .ok_or_else(Error::too_many_held)?;
                    return Ok(Some(Hold { frame, descriptor, entry: Some(entry) }));
                }
                Found::Resident(frame) => {
                    match Hold::take(&self.slot, frame, tag, mode, patience, wait)? {
                        Ok(hold) => {
                            self.note_hit(frame, hold.descriptor);
                            return Ok(Some(hold));
                        }
                        Err(Denial::Absent) => self.pools.free_if_empty(frame)?,
                        Err(_) => return Ok(None),
                    }
                }
            }
        }
    }

    /// Holds the page `tag` if it is resident and unclaimed.
    #[inline]
    pub(crate) fn hold_resident(&self, tag: Tag, mode: Mode) -> Option<Hold<'_>> {
        let (frame, descriptor) = self.slot.segment().table.probe(tag)?;
        let entry = self.slot.latches().hold(frame, descriptor, tag, mode).ok()?;
        self.note_hit(frame, descriptor);
        Some(Hold { frame, descriptor, entry: Some(entry) })
    }

    #[inline(always)]
    pub(crate) fn note_hit(&self, frame: FrameId, descriptor: &Descriptor) {
        let slot = self.slot.latches().slot();
        slot.hits[descriptor.pool().index()].add(1);
        if is_of_interest(slot, descriptor) {
            self.tell_of_hit(frame, descriptor);
        }
    }

    #[cold]
    fn tell_of_hit(&self, frame: FrameId, descriptor: &Descriptor) {
        self.misses.tracer.trace(descriptor);
        let cap = descriptor.hit_cap.load(Relaxed);
        if descriptor.usage.load(Relaxed) < cap {
            self.pools.tell_policy(frame, descriptor, cap, false);
        }
    }

    #[inline(always)]
    pub(crate) fn let_go(&self, hold: Hold<'_>, mode: Mode, purpose: Purpose) {
        let Hold { frame, descriptor, entry } = hold;
        match entry {
            None => self.slot.latches().let_go_first(mode),
            Some(entry) => self.let_go_counted(entry, mode),
        }
        let (draining, cap) =
            (descriptor.draining.load(Relaxed), descriptor.release_cap.load(Relaxed));
        if draining | cap != 0 && (draining != 0 || descriptor.usage.load(Relaxed) < cap) {
            self.announce_release(
                frame,
                entry.unwrap_or(self.slot.latches().first_entry(mode)),
                purpose,
            );
        }
    }

    #[cold]
    fn let_go_counted(&self, entry: &Entry, mode: Mode) {
        self.slot.latches().let_go(entry, mode);
    }

    #[cold]
    fn announce_release(&self, frame: FrameId, entry: &Entry, purpose: Purpose) {
        let descriptor = self.slot.descriptor(frame);
        if descriptor.draining.load(Relaxed) != 0 {
            self.slot.wake_drainer(frame, &entry.frame);
        }
        self.pools.note_release(frame, descriptor, purpose);
    }
}
