//! A claim on a frame, released on drop.

use super::owned_slot::OwnedSlot;
use super::wait::{Patience, Wait, wake_sleepers};
use crate::error::{Error, Result};
use pagepool_shmem::{ClaimKind, Denial, Descriptor, FrameId, Mode, Tag};

/// What a claimer needs of a frame's other holders.
#[derive(Clone, Copy)]
pub(crate) struct Demand {
    /// `Write` bears with pins. Any other kind needs the frame to itself.
    pub(crate) kind: ClaimKind,
    pub(crate) patience: Patience,
    /// Pins of this backend that do not count.
    pub(crate) own_pins: u64,
}

pub(crate) struct Claim<'a> {
    slot: &'a OwnedSlot,
    descriptor: &'a Descriptor,
    frame: FrameId,
}

impl<'a> Claim<'a> {
    #[inline(always)]
    pub(crate) fn new(
        slot: &'a OwnedSlot,
        frame: FrameId,
        kind: ClaimKind,
    ) -> Result<Self, Denial> {
        let descriptor = slot.descriptor(frame);
        slot.latches().claim(frame, kind).map(|()| Self { slot, descriptor, frame })
    }

    /// Takes charge of a claim that `slot` has made already.
    #[inline(always)]
    pub(crate) fn of(slot: &'a OwnedSlot, frame: FrameId, descriptor: &'a Descriptor) -> Self {
        Self { slot, descriptor, frame }
    }

    /// Claims `frame` if it has the page `tag`, once its holders meet `demand`. The refusal is
    /// `Absent`, or `Claimed` for a try.
    pub(crate) fn when_free(
        slot: &'a OwnedSlot,
        frame: FrameId,
        tag: Tag,
        demand: Demand,
        wait: &mut Wait,
    ) -> Result<Result<Self, Denial>> {
        let (latches, descriptor) = (slot.latches(), slot.descriptor(frame));
        let bears_pins = demand.kind == ClaimKind::Write;
        let is_try = demand.patience == Patience::Try;
        let busy = || Ok(Err(Denial::Claimed(descriptor.state())));
        if latches.own_entry(frame, Mode::Share).is_some()
            || !bears_pins && latches.own_holds(frame) > demand.own_pins
        {
            return match descriptor.tag() == tag {
                false => Ok(Err(Denial::Absent)),
                true if is_try => busy(),
                true => Err(Error::SelfDeadlock { what: slot.cluster().describe_frame(frame) }),
            };
        }
        'claim: loop {
            let claim = match Self::new(slot, frame, demand.kind) {
                Ok(claim) if claim.holds(tag) => {
                    wait.pass_on_wake_up(&descriptor.sleepers);
                    claim
                }
                Err(Denial::Claimed(state)) if descriptor.tag() == tag => {
                    if !is_try {
                        slot.pause_to_claim(wait, frame, state)?;
                    } else if !slot.claim_is_passing(frame, state) {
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
                    if !slot.cluster().reap_if_dead(holder.slot) {
                        return busy();
                    }
                } else if bears_pins {
                    // The claim stands, so new readers cannot starve the writer.
                    slot.pause_for_holder(wait, frame, holder)?;
                } else {
                    // A pin may last long, and its holder may need the page meanwhile.
                    drop(claim);
                    slot.pause_for_holder(wait, frame, holder)?;
                    continue 'claim;
                }
            }
            return Ok(Ok(claim));
        }
    }

    #[inline(always)]
    pub(crate) fn frame(&self) -> FrameId {
        self.frame
    }

    #[inline(always)]
    pub(crate) fn slot(&self) -> &'a OwnedSlot {
        self.slot
    }

    #[inline(always)]
    pub(crate) fn descriptor(&self) -> &'a Descriptor {
        self.descriptor
    }

    /// Whether the frame holds the page `tag`.
    #[inline(always)]
    pub(crate) fn holds(&self, tag: Tag) -> bool {
        self.descriptor().state().is_valid() && self.descriptor().tag() == tag
    }
}

impl Drop for Claim<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.slot.latches().release(self.frame, self.descriptor);
        wake_sleepers(&self.descriptor.sleepers, &self.descriptor.state);
    }
}

pub(crate) fn release_claim(slot: &OwnedSlot, frame: FrameId) {
    let descriptor = slot.descriptor(frame);
    slot.latches().release(frame, descriptor);
    wake_sleepers(&descriptor.sleepers, &descriptor.state);
}
