//! The hit path: pinning or share-latching a page, and letting go.

use super::guard::ShareGuard;
use super::miss::{Found, Misses};
use super::supply::Supply;
use crate::error::{Error, Result};
use crate::pools::Pools;
use crate::slots::{Hold, OwnedSlot, Patience, Purpose, Wait};
use pagepool_shmem::{Denial, Descriptor, Entry, FrameId, Latches, Mode, Slot, Tag};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

/// Whether the policy wants to hear of a hit. A count at its cap is left alone, so a hot page's line
/// is never written.
#[inline(always)]
pub(super) fn is_of_interest(descriptor: &Descriptor) -> bool {
    descriptor.usage.load(Relaxed) < descriptor.hit_cap.load(Relaxed)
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
        let slot = self.slot.latches().slot();
        if let Some((frame, descriptor)) = self.slot.segment().table.peek(tag)
            && let Some(entry) = self.slot.latches().hold_quickly(frame, descriptor, tag, mode)
        {
            self.count_hit(slot, frame, descriptor);
            return Ok(Some(Hold::for_access(frame, descriptor, entry)));
        }
        let entry = self.hold_slowly(tag, mode, patience, supply).map_err(|error| *error)?;
        Ok(entry.map(|entry| {
            let frame = FrameId(entry.frame.load(Relaxed).saturating_sub(1));
            Hold::for_access(frame, self.slot.descriptor(frame), entry)
        }))
    }

    /// Its result fits in two registers, so that the hit path's can stay in registers too.
    #[cold]
    fn hold_slowly(
        &self,
        tag: Tag,
        mode: Mode,
        patience: Patience,
        supply: &Supply,
    ) -> Result<Option<&Entry>, Box<Error>> {
        // Still a hit, if the backend is merely new to the page or it is further down its chain.
        if let Some(hold) = self.hold_resident(tag, mode) {
            return Ok(Some(hold.entry));
        }
        let wait = &mut Wait::default();
        loop {
            match supply.find(&self.misses, tag, patience)? {
                Found::Busy => return Ok(None),
                Found::Loaded(claim) => {
                    let entry = self.slot.latches().hold_claimed(claim.frame(), mode);
                    return Ok(Some(entry.ok_or_else(Error::too_many_held)?));
                }
                Found::Resident(frame) => {
                    match Hold::take(&self.slot, frame, tag, mode, patience, wait)? {
                        Ok(hold) => {
                            self.note_hit(frame, hold.descriptor);
                            return Ok(Some(hold.entry));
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
        let hold = self.hold_uncounted(tag, mode)?;
        self.note_hit(hold.frame, hold.descriptor);
        Some(Hold { purpose: Purpose::Access, ..hold })
    }

    /// Share-latches the page `tag` if it is in the pool, and counts nothing. It waits for a claim
    /// unless it is a try, which may also overlook a page while others change the table.
    #[inline]
    pub(crate) fn look_at(&self, tag: Tag, patience: Patience) -> Result<Option<ShareGuard<'_>>> {
        let hold = match self.hold_uncounted(tag, Mode::Share) {
            None if patience == Patience::Wait => self.hold_if_there(tag)?,
            hold => hold,
        };
        Ok(hold.map(|hold| ShareGuard { hits: self, hold }))
    }

    #[cold]
    fn hold_if_there(&self, tag: Tag) -> Result<Option<Hold<'_>>> {
        let Some(frame) = self.slot.look_up(tag)? else { return Ok(None) };
        Ok(Hold::take(&self.slot, frame, tag, Mode::Share, Patience::Wait, &mut Wait::default())?
            .ok())
    }

    /// As [`Hits::hold_resident`], but no counter or policy hears of it.
    #[inline]
    pub(crate) fn hold_uncounted(&self, tag: Tag, mode: Mode) -> Option<Hold<'_>> {
        let (frame, descriptor) = self.slot.segment().table.probe(tag)?;
        let entry = self.slot.latches().hold(frame, descriptor, tag, mode).ok()?;
        Some(Hold { frame, descriptor, entry, purpose: Purpose::Quiet })
    }

    #[inline(always)]
    pub(crate) fn note_hit(&self, frame: FrameId, descriptor: &Descriptor) {
        self.count_hit(self.slot.latches().slot(), frame, descriptor);
        self.misses.tracer.trace(descriptor);
    }

    #[inline(always)]
    pub(super) fn count_hit(&self, slot: &Slot, frame: FrameId, descriptor: &Descriptor) {
        slot.count_hit(descriptor.pool());
        if is_of_interest(descriptor) {
            self.tell_of_hit(frame, descriptor);
        }
    }

    #[cold]
    fn tell_of_hit(&self, frame: FrameId, descriptor: &Descriptor) {
        self.pools.tell_policy(frame, descriptor, descriptor.hit_cap.load(Relaxed), false);
    }

    #[inline(always)]
    pub(crate) fn let_go(&self, hold: Hold<'_>, mode: Mode) {
        if !Latches::let_go_quietly(hold.entry, hold.descriptor) {
            self.let_go_and_tell(hold.entry, mode, hold.purpose);
        }
    }

    /// It takes no more than the entry, so that a guard keeps few registers.
    #[cold]
    pub(super) fn let_go_and_tell(&self, entry: &Entry, mode: Mode, purpose: Purpose) {
        // A forked child finds its entries blank.
        let Some(frame) = FrameId::from_link(entry.frame.load(Relaxed)) else { return };
        let descriptor = self.slot.descriptor(frame);
        self.slot.latches().let_go(entry, mode);
        self.slot.wake_drainer(descriptor, entry);
        self.pools.note_release(frame, descriptor, purpose);
    }
}
