//! The hit path: pinning or share-latching a page, and letting go.

use super::miss::Found;
use crate::pool::Route;
use crate::session::Session;
use crate::wait::{Patience, Wait};
use crate::{Error, Result};
use pagepool_shmem::{Denial, Descriptor, Entry, FrameId, Mode, Slot, Tag};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

/// Whether taking a page counts as a use of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// The counters and the policy hear of it.
    Access,
    /// A latch on a page that is pinned already, or the pool's own work.
    Quiet,
}

/// A pin or share latch, which its user passes to [`Session::let_go`] once.
#[derive(Clone, Copy)]
pub(crate) struct Hold<'a> {
    pub(crate) frame: FrameId,
    pub(crate) descriptor: &'a Descriptor,
    /// `None` for the first entry of its set.
    entry: Option<&'a Entry>,
}

/// Whether the policy or a recording wants to hear of a hit. One branch serves both. A count at its
/// cap is left alone, so a hot page's line is never written.
#[inline(always)]
pub(super) fn is_of_interest(slot: &Slot, descriptor: &Descriptor) -> bool {
    descriptor.usage.load(Relaxed)
        < descriptor.hit_cap.load(Relaxed) | slot.trace_mask.load(Relaxed)
}

impl<'a> Hold<'a> {
    /// A hold in the first entry of its set.
    #[inline(always)]
    pub(super) fn first(frame: FrameId, descriptor: &'a Descriptor) -> Self {
        Self { frame, descriptor, entry: None }
    }
}

impl Session {
    /// Holds the page `tag`, loading it if need be. `None` only for [`Patience::Try`].
    #[inline(always)]
    pub(crate) fn hold(
        &self,
        tag: Tag,
        mode: Mode,
        patience: Patience,
        route: &Option<Rc<Route>>,
    ) -> Result<Option<Hold<'_>>> {
        if let Some((frame, descriptor)) = self.segment().table.peek(tag)
            && self.latches().hold_first(frame, descriptor, tag, mode)
        {
            self.note_hit(frame, descriptor);
            return Ok(Some(Hold::first(frame, descriptor)));
        }
        self.hold_slowly(tag, mode, patience, route).map_err(|error| *error)
    }

    /// The error is boxed so that the hit path's result can stay in registers.
    #[cold]
    fn hold_slowly(
        &self,
        tag: Tag,
        mode: Mode,
        patience: Patience,
        route: &Option<Rc<Route>>,
    ) -> Result<Option<Hold<'_>>, Box<Error>> {
        // Still a hit, if the backend merely holds another page or this one is further down its chain.
        if let Some(hold) = self.hold_resident(tag, mode) {
            return Ok(Some(hold));
        }
        let wait = &mut Wait::default();
        loop {
            match self.find_or_load(tag, route.as_deref(), patience)? {
                Found::Busy => return Ok(None),
                Found::Loaded(claim) => {
                    let (frame, descriptor) = (claim.frame(), self.descriptor(claim.frame()));
                    let entry = self
                        .latches()
                        .hold_claimed(frame, mode)
                        .ok_or_else(Error::too_many_held)?;
                    return Ok(Some(Hold { frame, descriptor, entry: Some(entry) }));
                }
                Found::Resident(frame) => {
                    match self.hold_frame(frame, tag, mode, patience, wait)? {
                        Ok(hold) => {
                            self.note_hit(frame, hold.descriptor);
                            return Ok(Some(hold));
                        }
                        Err(Denial::Absent) => self.free_if_empty(frame)?,
                        Err(_) => return Ok(None),
                    }
                }
            }
        }
    }

    /// Holds the page `tag` if it is resident and unclaimed.
    #[inline]
    pub(crate) fn hold_resident(&self, tag: Tag, mode: Mode) -> Option<Hold<'_>> {
        let (frame, descriptor) = self.segment().table.probe(tag)?;
        let entry = self.latches().hold(frame, descriptor, tag, mode).ok()?;
        self.note_hit(frame, descriptor);
        Some(Hold { frame, descriptor, entry: Some(entry) })
    }

    /// Holds `frame` if it has the page `tag`, without counting a hit. The refusal is `Absent`, or
    /// `Claimed` for [`Patience::Try`].
    pub(crate) fn hold_frame(
        &self,
        frame: FrameId,
        tag: Tag,
        mode: Mode,
        patience: Patience,
        wait: &mut Wait,
    ) -> Result<Result<Hold<'_>, Denial>> {
        let descriptor = self.descriptor(frame);
        loop {
            let state = match self.latches().hold(frame, descriptor, tag, mode) {
                Ok(entry) => return Ok(Ok(Hold { frame, descriptor, entry: Some(entry) })),
                Err(Denial::Claimed(state)) if descriptor.tag() == tag => state,
                Err(Denial::Full) => return Err(Error::too_many_held()),
                Err(_) => return Ok(Err(Denial::Absent)),
            };
            // A claimer waits for our earlier hold, so waiting for it in turn would never end.
            match self.latches().hold_again(frame, mode) {
                Ok(entry) => return Ok(Ok(Hold { frame, descriptor, entry: Some(entry) })),
                Err(Denial::Full) => return Err(Error::too_many_held()),
                Err(_) => {}
            }
            match patience {
                Patience::Wait => self.pause_for_claim(wait, frame, state)?,
                Patience::Try if self.claim_is_passing(frame, state) => {}
                Patience::Try => return Ok(Err(Denial::Claimed(state))),
            }
        }
    }

    #[inline(always)]
    pub(crate) fn note_hit(&self, frame: FrameId, descriptor: &Descriptor) {
        let slot = self.latches().slot();
        slot.hits[descriptor.pool().index()].add(1);
        if is_of_interest(slot, descriptor) {
            self.tell_of_hit(frame, descriptor);
        }
    }

    #[inline(always)]
    pub(crate) fn note_release(&self, frame: FrameId, descriptor: &Descriptor, purpose: Purpose) {
        if descriptor.usage.load(Relaxed) < descriptor.release_cap.load(Relaxed)
            && purpose == Purpose::Access
        {
            self.tell_policy_of_release(frame, descriptor);
        }
    }

    #[inline(always)]
    pub(crate) fn let_go(&self, hold: Hold<'_>, mode: Mode, purpose: Purpose) {
        let Hold { frame, descriptor, entry } = hold;
        match entry {
            None => self.latches().let_go_first(mode),
            Some(entry) => self.let_go_counted(entry, mode),
        }
        let (draining, cap) =
            (descriptor.draining.load(Relaxed), descriptor.release_cap.load(Relaxed));
        if draining | cap != 0 && (draining != 0 || descriptor.usage.load(Relaxed) < cap) {
            self.announce_release(
                frame,
                entry.unwrap_or(self.latches().first_entry(mode)),
                purpose,
            );
        }
    }

    #[cold]
    fn let_go_counted(&self, entry: &Entry, mode: Mode) {
        self.latches().let_go(entry, mode);
    }

    #[cold]
    fn announce_release(&self, frame: FrameId, entry: &Entry, purpose: Purpose) {
        let descriptor = self.descriptor(frame);
        if descriptor.draining.load(Relaxed) != 0 {
            self.wake_drainer(frame, &entry.frame);
        }
        self.note_release(frame, descriptor, purpose);
    }
}
