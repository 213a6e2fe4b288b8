//! Taking an exclusive or cleanup latch.

use super::claim::Claim;
use super::miss::Found;
use crate::pool::Route;
use crate::session::Session;
use crate::sys::prefetch::prefetch;
use crate::wait::{Patience, Wait};
use crate::{Error, Result};
use pagepool_shmem::{ClaimKind, Denial, FrameId, Mode, Tag};
use std::rc::Rc;

/// What a claimer needs of a frame's other holders.
#[derive(Clone, Copy)]
pub(crate) struct Demand {
    /// `Write` bears with pins. Any other kind needs the frame to itself.
    pub(crate) kind: ClaimKind,
    pub(crate) patience: Patience,
    /// Pins of this backend that do not count.
    pub(crate) own_pins: u64,
}

impl Session {
    /// Latches the page `tag` for a change, loading it if need be. `None` only for a try.
    /// `offset` is a guess at the first byte to be used.
    #[inline(always)]
    pub(crate) fn latch(
        &self,
        tag: Tag,
        kind: ClaimKind,
        patience: Patience,
        route: &Option<Rc<Route>>,
        offset: usize,
    ) -> Result<Option<Claim<'_>>> {
        if kind == ClaimKind::Write
            && let Some((frame, descriptor)) = self.segment().table.probe(tag)
            // Unlike a load, this may run ahead of the claim's fence.
            && let () = prefetch(self.segment().page(frame).cast::<u8>().wrapping_add(offset))
            && let Ok(claim) = Claim::new(self, frame, kind)
            && descriptor.state().is_valid()
            && descriptor.tag() == tag
            && self.latches().survey(frame) == 0
            && self.latches().own_entry(frame, Mode::Share).is_none()
            && self.segment().header.takes_changes()
        {
            self.note_hit(frame, descriptor);
            return Ok(Some(claim));
        }
        self.latch_slowly(tag, Demand { kind, patience, own_pins: 0 }, route)
            .map_err(|error| *error)
    }

    #[cold]
    fn latch_slowly(
        &self,
        tag: Tag,
        demand: Demand,
        route: &Option<Rc<Route>>,
    ) -> Result<Option<Claim<'_>>, Box<Error>> {
        let wait = &mut Wait::default();
        let claim = loop {
            self.ensure_takes_changes()?;
            match self.find_or_load(tag, route.as_deref(), demand.patience)? {
                Found::Busy => return Ok(None),
                Found::Loaded(claim) => {
                    self.latches().reclaim_as(claim.frame(), demand.kind);
                    break claim;
                }
                Found::Resident(frame) => match self.claim_frame(frame, tag, demand, wait)? {
                    Ok(claim) => {
                        self.note_hit(frame, claim.descriptor());
                        break claim;
                    }
                    Err(Denial::Absent) => self.free_if_empty(frame)?,
                    Err(_) => return Ok(None),
                },
            }
        };
        self.ensure_takes_changes()?;
        Ok(Some(claim))
    }

    /// Claims `frame` if it has the page `tag`, once its holders meet `demand`. The refusal is
    /// `Absent`, or `Claimed` for a try.
    pub(crate) fn claim_frame(
        &self,
        frame: FrameId,
        tag: Tag,
        demand: Demand,
        wait: &mut Wait,
    ) -> Result<Result<Claim<'_>, Denial>> {
        let (latches, descriptor) = (self.latches(), self.descriptor(frame));
        let bears_pins = demand.kind == ClaimKind::Write;
        let is_try = demand.patience == Patience::Try;
        let busy = || Ok(Err(Denial::Claimed(descriptor.state())));
        if latches.own_entry(frame, Mode::Share).is_some()
            || !bears_pins && latches.own_holds(frame) > demand.own_pins
        {
            return match descriptor.tag() == tag {
                false => Ok(Err(Denial::Absent)),
                true if is_try => busy(),
                true => Err(Error::SelfDeadlock { what: self.describe_frame(frame) }),
            };
        }
        'claim: loop {
            let claim = match Claim::new(self, frame, demand.kind) {
                Ok(claim) if claim.holds(tag) => {
                    wait.pass_on_wake_up(&descriptor.sleepers);
                    claim
                }
                Err(Denial::Claimed(state)) if descriptor.tag() == tag => {
                    if !is_try {
                        self.pause_to_claim(wait, frame, state)?;
                    } else if !self.claim_is_passing(frame, state) {
                        return busy();
                    }
                    continue;
                }
                Err(Denial::Full) => return Err(Error::too_many_held()),
                _ => return Ok(Err(Denial::Absent)),
            };
            let holders = latches.survey(frame);
            let modes = if bears_pins { Mode::LATCHES } else { Mode::ALL };
            while let Some(holder) = latches.holder(frame, holders, modes) {
                if is_try {
                    if !self.cluster().reap_if_dead(holder.slot) {
                        return busy();
                    }
                } else if bears_pins {
                    // The claim stands, so new readers cannot starve the writer.
                    self.pause_for_holder(wait, frame, holder)?;
                } else {
                    // A pin may last long, and its holder may need the page meanwhile.
                    drop(claim);
                    self.pause_for_holder(wait, frame, holder)?;
                    continue 'claim;
                }
            }
            return Ok(Ok(claim));
        }
    }
}
