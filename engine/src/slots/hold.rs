//! A pin or share latch on a frame.

use super::owned_slot::OwnedSlot;
use super::wait::{Patience, Wait};
use crate::error::{Error, Result};
use pagepool_shmem::{Denial, Descriptor, Entry, FrameId, Mode, Tag};
use std::sync::atomic::Ordering::Relaxed;

/// A pin or share latch, which its user lets go of exactly once.
#[derive(Clone, Copy)]
pub(crate) struct Hold<'a> {
    pub(crate) frame: FrameId,
    pub(crate) descriptor: &'a Descriptor,
    /// `None` for the first entry of its set.
    pub(crate) entry: Option<&'a Entry>,
}

impl<'a> Hold<'a> {
    /// A hold in the first entry of its set.
    #[inline(always)]
    pub(crate) fn first(frame: FrameId, descriptor: &'a Descriptor) -> Self {
        Self { frame, descriptor, entry: None }
    }

    /// Holds `frame` if it has the page `tag`, without counting a hit. The refusal is `Absent`, or
    /// `Claimed` for [`Patience::Try`].
    pub(crate) fn take(
        slot: &'a OwnedSlot,
        frame: FrameId,
        tag: Tag,
        mode: Mode,
        patience: Patience,
        wait: &mut Wait,
    ) -> Result<Result<Self, Denial>> {
        let descriptor = slot.descriptor(frame);
        loop {
            let state = match slot.latches().hold(frame, descriptor, tag, mode) {
                Ok(entry) => return Ok(Ok(Self { frame, descriptor, entry: Some(entry) })),
                Err(Denial::Claimed(state)) if descriptor.tag() == tag => state,
                Err(Denial::Full) => return Err(Error::too_many_held()),
                Err(_) => return Ok(Err(Denial::Absent)),
            };
            // A claimer waits for our earlier hold, so waiting for it in turn would never end.
            match slot.latches().hold_again(frame, mode) {
                Ok(entry) => return Ok(Ok(Self { frame, descriptor, entry: Some(entry) })),
                Err(Denial::Full) => return Err(Error::too_many_held()),
                Err(_) => {}
            }
            match patience {
                Patience::Wait => slot.pause_for_claim(wait, frame, state)?,
                Patience::Try if slot.claim_is_passing(frame, state) => {}
                Patience::Try => return Ok(Err(Denial::Claimed(state))),
            }
        }
    }
}

/// A share latch for the pool's own work, released on drop. No policy or counter hears of it.
pub struct StillPage<'a> {
    slot: &'a OwnedSlot,
    hold: Hold<'a>,
    mode: Mode,
}

impl<'a> StillPage<'a> {
    /// Keeps `frame` still, if it has the page `tag`. It repeats this backend's share latch, if it
    /// has one, and otherwise does not count as a pin.
    pub fn take(
        slot: &'a OwnedSlot,
        (tag, frame): (Tag, FrameId),
        patience: Patience,
    ) -> Result<Option<Self>> {
        let is_shared = slot.latches().own_entry(frame, Mode::Share).is_some();
        Self::in_mode(
            slot,
            (tag, frame),
            if is_shared { Mode::Share } else { Mode::Flush },
            patience,
        )
    }

    /// As [`StillPage::take`], with a latch that this backend's other calls respect too.
    pub(crate) fn share(
        slot: &'a OwnedSlot,
        page: (Tag, FrameId),
        patience: Patience,
    ) -> Result<Option<Self>> {
        Self::in_mode(slot, page, Mode::Share, patience)
    }

    fn in_mode(
        slot: &'a OwnedSlot,
        (tag, frame): (Tag, FrameId),
        mode: Mode,
        patience: Patience,
    ) -> Result<Option<Self>> {
        let held = Hold::take(slot, frame, tag, mode, patience, &mut Wait::default())?;
        Ok(held.ok().map(|hold| Self { slot, hold, mode }))
    }

    pub(crate) fn frame(&self) -> FrameId {
        self.hold.frame
    }

    pub(crate) fn descriptor(&self) -> &'a Descriptor {
        self.hold.descriptor
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: the latch keeps the bytes still for as long as `self` lives.
        unsafe { &*self.slot.segment().page(self.hold.frame) }
    }
}

impl Drop for StillPage<'_> {
    fn drop(&mut self) {
        let latches = self.slot.latches();
        let entry = self.hold.entry.unwrap_or(latches.first_entry(self.mode));
        latches.let_go(entry, self.mode);
        if self.hold.descriptor.draining.load(Relaxed) != 0 {
            self.slot.wake_drainer(self.hold.frame, &entry.frame);
        }
    }
}
