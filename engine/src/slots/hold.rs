//! A pin or share latch on a frame.

use super::owned_slot::OwnedSlot;
use super::wait::{Patience, Wait};
use crate::error::{Error, Result};
use pagepool_shmem::{Denial, Descriptor, Entry, FrameId, Mode, Tag};
use std::time::Duration;

/// Whether taking a page counts as a use of it. It is this wide so that a guard has no padding, which
/// a hit would spend instructions on copying.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub(crate) enum Purpose {
    /// The counters and the policy hear of it.
    Access,
    /// A latch on a page that is pinned already, or the pool's own work.
    Quiet,
}

/// A pin or share latch, which its user lets go of exactly once.
#[derive(Clone, Copy)]
pub(crate) struct Hold<'a> {
    pub(crate) frame: FrameId,
    pub(crate) descriptor: &'a Descriptor,
    pub(crate) entry: &'a Entry,
    pub(crate) purpose: Purpose,
}

impl<'a> Hold<'a> {
    #[inline(always)]
    pub(crate) fn for_access(frame: FrameId, descriptor: &'a Descriptor, entry: &'a Entry) -> Self {
        Self { frame, descriptor, entry, purpose: Purpose::Access }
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
        let (descriptor, purpose) = (slot.descriptor(frame), Purpose::Quiet);
        loop {
            let state = match slot.latches().hold(frame, descriptor, tag, mode) {
                Ok(entry) => return Ok(Ok(Self { frame, descriptor, entry, purpose })),
                Err(Denial::Claimed(state)) if descriptor.tag() == tag => state,
                Err(Denial::Full) => return Err(Error::too_many_held()),
                Err(_) => return Ok(Err(Denial::Absent)),
            };
            // A claimer waits for our earlier hold, so waiting for it in turn would never end.
            match slot.latches().hold_again(frame, mode) {
                Ok(entry) => return Ok(Ok(Self { frame, descriptor, entry, purpose })),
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
            Wait::default(),
        )
    }

    /// For a backend with no guards: as [`StillPage::take`], with a wait of `limit` at most.
    pub(crate) fn within(
        slot: &'a OwnedSlot,
        page: (Tag, FrameId),
        limit: Duration,
    ) -> Result<Option<Self>> {
        Self::in_mode(slot, page, Mode::Flush, Patience::Wait, Wait::at_most(limit))
    }

    /// As [`StillPage::take`], with a latch that this backend's other calls respect too.
    pub(crate) fn share(
        slot: &'a OwnedSlot,
        page: (Tag, FrameId),
        patience: Patience,
    ) -> Result<Option<Self>> {
        Self::in_mode(slot, page, Mode::Share, patience, Wait::default())
    }

    fn in_mode(
        slot: &'a OwnedSlot,
        (tag, frame): (Tag, FrameId),
        mode: Mode,
        patience: Patience,
        mut wait: Wait,
    ) -> Result<Option<Self>> {
        let held = Hold::take(slot, frame, tag, mode, patience, &mut wait)?;
        Ok(held.ok().map(|hold| Self { slot, hold, mode }))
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
        self.slot.latches().let_go(self.hold.entry, self.mode);
        self.slot.wake_drainer(self.hold.descriptor, self.hold.entry);
    }
}
