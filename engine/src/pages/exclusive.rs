//! Taking an exclusive or cleanup latch.

use super::hit::Hits;
use super::miss::Found;
use super::supply::Supply;
use crate::error::{Error, Result};
use crate::slots::{Claim, Demand, Patience, Wait};
use crate::sys::prefetch::prefetch;
use pagepool_shmem::{ClaimKind, Denial, Mode, Tag};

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
            && let Some((frame, descriptor)) = self.slot.segment().table.probe(tag)
            // Unlike a load, this may run ahead of the claim's fence.
            && let () = prefetch(self.slot.segment().page(frame).cast::<u8>().wrapping_add(offset))
            && let Ok(claim) = Claim::new(&self.slot, frame, kind)
            && descriptor.state().is_valid()
            && descriptor.tag() == tag
            && self.slot.latches().survey(frame) == 0
            && self.slot.latches().own_entry(frame, Mode::Share).is_none()
            && self.slot.segment().header.takes_changes()
        {
            self.note_hit(frame, descriptor);
            return Ok(Some(claim));
        }
        self.latch_slowly(tag, Demand { kind, patience, own_pins: 0 }, supply)
            .map_err(|error| *error)
    }

    #[cold]
    fn latch_slowly(
        &self,
        tag: Tag,
        demand: Demand,
        supply: &Supply,
    ) -> Result<Option<Claim<'_>>, Box<Error>> {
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
        Ok(Some(claim))
    }
}
