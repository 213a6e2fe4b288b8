//! Taking an exclusive or cleanup latch.

use super::hit::Hits;
use super::miss::Found;
use super::supply::Supply;
use crate::error::{Error, Result};
use crate::slots::{Claim, Demand, Patience, Wait, release_claim};
use crate::sys::prefetch::prefetch;
use pagepool_shmem::{ClaimKind, Denial, FrameId, Tag};
use std::mem::ManuallyDrop;

impl Hits {
    /// Latches the page `tag` for a change, loading it if need be. `None` only for a try.
    /// `offset` is a guess at the first byte to be used.
    #[inline(always)]
    pub(crate) fn latch(
        &self,
        tag: Tag,
        kind: ClaimKind,
        patience: Patience,
        supply: &Supply,
        offset: usize,
    ) -> Result<Option<Claim<'_>>> {
        if kind == ClaimKind::Write
            && let Some((frame, descriptor)) = self.slot.segment().table.peek(tag)
            // Unlike a load, this may run ahead of the claim's fence.
            && let () = prefetch(self.slot.segment().page(frame).cast::<u8>().wrapping_add(offset))
            && self.slot.latches().claim_quickly(frame, descriptor)
        {
            if descriptor.tag() == tag
                && self.slot.latches().is_alone(frame, descriptor)
                && self.slot.segment().header.takes_changes()
            {
                self.note_hit(frame, descriptor);
                return Ok(Some(Claim::of(&self.slot, frame, descriptor)));
            }
            self.give_up_claim(frame);
        }
        let demand = Demand { kind, patience, own_pins: 0 };
        let frame = self.latch_slowly(tag, demand, supply).map_err(|error| *error)?;
        Ok(frame.map(|frame| Claim::of(&self.slot, frame, self.slot.descriptor(frame))))
    }

    #[cold]
    fn give_up_claim(&self, frame: FrameId) {
        release_claim(&self.slot, frame);
    }

    /// Gives the frame that it has claimed, which unlike a [`Claim`] fits in a register.
    #[cold]
    fn latch_slowly(
        &self,
        tag: Tag,
        demand: Demand,
        supply: &Supply,
    ) -> Result<Option<FrameId>, Box<Error>> {
        let wait = &mut Wait::default();
        let claim = loop {
            self.slot.ensure_takes_changes()?;
            match supply.find(&self.misses, tag, demand.patience)? {
                Found::Busy => return Ok(None),
                Found::Loaded(claim) => {
                    self.slot.latches().reclaim_as(claim.frame(), demand.kind);
                    break claim;
                }
                Found::Resident(frame) => {
                    match Claim::when_free(&self.slot, frame, tag, demand, wait)? {
                        Ok(claim) => {
                            self.note_hit(frame, claim.descriptor());
                            break claim;
                        }
                        Err(Denial::Absent) => self.pools.free_if_empty(frame)?,
                        Err(_) => return Ok(None),
                    }
                }
            }
        };
        self.slot.ensure_takes_changes()?;
        Ok(Some(ManuallyDrop::new(claim).frame()))
    }
}
