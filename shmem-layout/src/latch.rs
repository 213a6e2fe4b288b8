//! The pin and latch protocol.
//!
//! A reader publishes the frame in its own slot, marks the frame's visitors mask, then reads the
//! state. A claimer writes the state, then reads the mask and the slots that it names. All of
//! these are sequentially consistent, so at least one of the two sees the other.
//!
//! Invariant: while a frame is unclaimed, the mask has the bit of every backend that holds it.

use crate::atomic::Ordering::{Relaxed, Release, SeqCst};
use crate::atomic::{AtomicU32, VISITOR_BITS, fence};
use crate::crash::{Point, point};
use crate::descriptor::{ClaimKind, Descriptor, State};
use crate::frame_set::Entry;
use crate::ids::{FrameId, SlotId, Tag};
use crate::slot::{Mode, Slot};

/// The bit of a slot in a visitors mask.
pub(crate) fn visitor_bit(slot: usize) -> u64 {
    1 << (slot % VISITOR_BITS)
}

/// Why a frame could not be held or claimed. Nothing is left published.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    /// Somebody claims it; this is the state word that said so.
    Claimed(State),
    /// It does not hold the page.
    Absent,
    /// The backend holds as many frames as it can.
    Full,
}

/// A backend that holds a frame.
#[derive(Clone, Copy)]
pub struct Holder<'s> {
    /// Its slot.
    pub slot: SlotId,
    /// The entry that it will clear.
    pub entry: &'s Entry,
}

/// One backend's view of the descriptors and slots.
#[derive(Clone, Copy)]
pub struct Latches<'s> {
    own: &'s Slot,
    bit: u64,
    me: SlotId,
    descriptors: &'s [Descriptor],
    slots: &'s [Slot],
    /// One more than the highest slot ever taken.
    slots_used: &'s AtomicU32,
}

impl<'s> Latches<'s> {
    /// The view of the backend in slot `me`, or of its reaper.
    pub fn new(
        me: SlotId,
        descriptors: &'s [Descriptor],
        slots: &'s [Slot],
        slots_used: &'s AtomicU32,
    ) -> Self {
        let bit = visitor_bit(me.index());
        Self { own: &slots[me.index()], bit, me, descriptors, slots, slots_used }
    }

    /// The backend's slot number.
    #[inline]
    pub fn me(&self) -> SlotId {
        self.me
    }

    /// The backend's slot.
    #[inline]
    pub fn slot(&self) -> &'s Slot {
        self.own
    }

    /// Pins or share-latches `frame` if it holds `tag`. `descriptor` is that frame's.
    #[inline(always)]
    pub fn hold(
        &self,
        frame: FrameId,
        descriptor: &Descriptor,
        tag: Tag,
        mode: Mode,
    ) -> Result<&'s Entry, Denial> {
        let entry = self.own.set(mode).publish(frame).ok_or(Denial::Full)?;
        self.admit(descriptor, tag, mode).map(|()| entry).map_err(|state| {
            self.let_go(entry, mode);
            if state.owner().is_some() { Denial::Claimed(state) } else { Denial::Absent }
        })
    }

    /// As [`Latches::hold`] for the commonest case, in a quick entry and with no call. It also fails
    /// for a backend that is new to the frame, and while accesses are recorded.
    #[inline(always)]
    pub fn hold_quickly(
        &self,
        frame: FrameId,
        descriptor: &Descriptor,
        tag: Tag,
        mode: Mode,
    ) -> Option<&'s Entry> {
        let own = self.own;
        self.hold_quickly_if(frame, mode, || {
            descriptor.visitors.load(SeqCst) & own.quick_bit.load(Relaxed) != 0
                && descriptor.state() == State::READY
                && descriptor.tag() == tag
        })
    }

    /// Share-latches a frame that this backend has pinned, unless it is claimed. The pin keeps the
    /// tag, and by the invariant the visitor's bit.
    #[inline(always)]
    pub fn share_pinned(&self, frame: FrameId, descriptor: &Descriptor) -> Option<&'s Entry> {
        self.hold_quickly_if(frame, Mode::Share, || descriptor.state() == State::READY)
    }

    #[inline(always)]
    fn hold_quickly_if(
        &self,
        frame: FrameId,
        mode: Mode,
        is_admitted: impl FnOnce() -> bool,
    ) -> Option<&'s Entry> {
        let entry = self.own.set(mode).publish_quickly(frame)?;
        point(Point::EntryPublished);
        if is_admitted() {
            return Some(entry);
        }
        entry.retract_plain();
        None
    }

    /// The steps after publishing. A refusal gives the state that was seen.
    #[inline(always)]
    fn admit(&self, descriptor: &Descriptor, tag: Tag, mode: Mode) -> Result<(), State> {
        point(Point::EntryPublished);
        // Writing only when the bit is clear keeps the line shared between cores.
        if descriptor.visitors.load(SeqCst) & self.bit == 0 {
            self.visit(descriptor);
        }
        let state = descriptor.state();
        let admits_pin = || state.is_valid() && state.kind() == ClaimKind::Write;
        let is_open = state == State::READY || mode == Mode::Pin && admits_pin();
        if is_open && descriptor.tag() == tag { Ok(()) } else { Err(state) }
    }

    /// Holds a frame once more, whoever claims it, if this backend holds it in that way.
    pub fn hold_again(&self, frame: FrameId, mode: Mode) -> Result<&'s Entry, Denial> {
        self.own_entry(frame, mode).ok_or(Denial::Absent)?;
        self.own.set(mode).publish_beside(frame).ok_or(Denial::Full)
    }

    /// Undoes any hold, if one store does that and neither a sleeper nor the policy has to be told.
    #[inline(always)]
    pub fn let_go_quietly(entry: &Entry, descriptor: &Descriptor) -> bool {
        let is_quiet = entry.extra() | u32::from(descriptor.listeners.load(Relaxed)) == 0;
        if is_quiet {
            entry.retract_plain();
            point(Point::EntryRetracted);
        }
        is_quiet
    }

    #[cold]
    fn visit(&self, descriptor: &Descriptor) {
        descriptor.visitors.fetch_or(self.bit, SeqCst);
        point(Point::VisitorMarked);
    }

    /// Undoes any one hold.
    #[inline]
    pub fn let_go(&self, entry: &Entry, mode: Mode) {
        self.own.set(mode).retract(entry);
        point(Point::EntryRetracted);
    }

    /// This backend's own entry for `frame`.
    #[inline]
    pub fn own_entry(&self, frame: FrameId, mode: Mode) -> Option<&'s Entry> {
        self.own.set(mode).find(frame)
    }

    /// How many pins and share latches this backend has on `frame`.
    #[inline]
    pub fn own_holds(&self, frame: FrameId) -> u64 {
        if Mode::PINS.iter().all(|&mode| self.own_entry(frame, mode).is_none()) {
            return 0;
        }
        self.own.pinned().filter(|held| held.0 == frame).map(|held| u64::from(held.1)).sum()
    }

    /// Claims `frame`, whatever it holds. The caller checks the tag and validity, then calls
    /// [`Latches::survey`].
    #[inline(always)]
    pub fn claim(&self, frame: FrameId, kind: ClaimKind) -> Result<(), Denial> {
        let near = self.own.claims().near(frame);
        let entry = if near.frame.load(Relaxed) == 0 {
            // Only a reaper reads this entry, and the claim's own swap orders it.
            near.frame.store(frame.link(), Relaxed);
            near
        } else {
            self.own.claims().publish_beside(frame).ok_or(Denial::Full)?
        };
        point(Point::ClaimPublished);
        self.claim_unlisted(frame, kind).map_err(|state| {
            self.own.claims().retract(entry);
            Denial::Claimed(state)
        })
    }

    /// Claims `frame` for a write, if it is valid and unclaimed and that takes no call. The caller
    /// checks the tag, then calls [`Latches::is_alone`].
    #[inline(always)]
    pub fn claim_quickly(&self, frame: FrameId, descriptor: &Descriptor) -> bool {
        let near = self.own.claims().near(frame);
        if near.frame.load(Relaxed) != 0 {
            return false;
        }
        // As in `claim`.
        near.frame.store(frame.link(), Relaxed);
        point(Point::ClaimPublished);
        let (ready, claimed) = (State::READY, State::READY.claimed(self.me, ClaimKind::Write));
        if descriptor.state.compare_exchange(ready.0, claimed.0, SeqCst, SeqCst).is_err() {
            near.retract_plain();
            return false;
        }
        // As in `claim_unlisted`.
        fence(Release);
        point(Point::Claimed);
        true
    }

    /// For the claimer: whether no other backend holds `frame`, and this one has no share latch on it.
    #[inline(always)]
    pub fn is_alone(&self, frame: FrameId, descriptor: &Descriptor) -> bool {
        let visitors = descriptor.visitors.load(SeqCst);
        visitors == 0
            || self.others_among(frame, visitors) == 0
                && self.own_entry(frame, Mode::Share).is_none()
    }

    /// For the backend that has just loaded `frame`: holds it, before the claim is released.
    pub fn hold_claimed(&self, frame: FrameId, mode: Mode) -> Option<&'s Entry> {
        self.visit(&self.descriptors[frame.index()]);
        self.own.set(mode).publish(frame)
    }

    /// For the backend that has just loaded `frame`: keeps the claim, as a latch.
    pub fn reclaim_as(&self, frame: FrameId, kind: ClaimKind) {
        let descriptor = &self.descriptors[frame.index()];
        descriptor.state.store(descriptor.state().released().claimed(self.me, kind).0, SeqCst);
    }

    /// Claims `frame` without an entry, for a backend that has set `has_unlisted_claims`.
    #[inline(always)]
    pub fn claim_unlisted(&self, frame: FrameId, kind: ClaimKind) -> Result<(), State> {
        let word = &self.descriptors[frame.index()].state;
        let mut state = State(word.load(Relaxed));
        while state.owner().is_none() {
            match word.compare_exchange(state.0, state.claimed(self.me, kind).0, SeqCst, SeqCst) {
                Ok(_) => {
                    // Pairs with the fence in `Descriptor::read_optimistically`.
                    fence(Release);
                    point(Point::Claimed);
                    return Ok(());
                }
                Err(now) => state = State(now),
            }
        }
        Err(state)
    }

    /// For the claimer: the bits of the other backends that may still hold `frame`. No new holder
    /// is admitted during the claim, but for pins under [`ClaimKind::Write`].
    #[inline(always)]
    pub fn survey(&self, frame: FrameId) -> u64 {
        self.others_among(frame, self.descriptors[frame.index()].visitors.load(SeqCst))
    }

    #[inline(always)]
    fn others_among(&self, frame: FrameId, visitors: u64) -> u64 {
        let shares_bit = || self.slots_used.load(SeqCst) as usize > VISITOR_BITS;
        if visitors == 0 || visitors == self.bit && !shares_bit() {
            0
        } else {
            self.sweep_visitors(frame)
        }
    }

    fn sweep_visitors(&self, frame: FrameId) -> u64 {
        let mask = &self.descriptors[frame.index()].visitors;
        // Clearing must come before the scan: afterwards it would wipe the bit of a reader who
        // arrived between the two and found it still set.
        let mut unchecked = mask.swap(0, SeqCst);
        point(Point::VisitorsSwapped);
        let mut holders = 0;
        while unchecked != 0 {
            let bit = unchecked & unchecked.wrapping_neg();
            unchecked ^= bit;
            if self.holder(frame, bit, Mode::ALL).is_some() {
                holders |= bit;
            }
        }
        // A page that is only written keeps an empty mask, and its next writer scans nothing.
        let is_held_here = Mode::ALL.iter().any(|&mode| self.own_entry(frame, mode).is_some());
        let kept = if is_held_here { holders | self.bit } else { holders };
        if kept != 0 {
            mask.fetch_or(kept, SeqCst);
        }
        point(Point::VisitorsRestored);
        holders
    }

    /// The other slots that have the one visitor bit `bit`.
    #[inline]
    fn others(&self, bit: u64) -> impl Iterator<Item = (usize, &'s Slot)> + use<'s> {
        let (slots, me) = (self.slots, self.me.index());
        let used = slots.len().min(self.slots_used.load(SeqCst) as usize);
        let indexes = (bit.trailing_zeros() as usize..used).step_by(VISITOR_BITS);
        indexes.filter(move |&index| index != me).map(move |index| (index, &slots[index]))
    }

    /// Another backend, among the slots of `bits`, that holds `frame` in one of `modes`.
    #[inline]
    pub fn holder(&self, frame: FrameId, mut bits: u64, modes: &[Mode]) -> Option<Holder<'s>> {
        while bits != 0 {
            let bit = bits & bits.wrapping_neg();
            bits ^= bit;
            for (index, slot) in self.others(bit) {
                if let Some(entry) = modes.iter().find_map(|&mode| slot.set(mode).find(frame)) {
                    return Some(Holder { slot: SlotId(index as u16), entry });
                }
            }
        }
        None
    }

    /// Whether `frame` looks pinned or claimed, by anybody. Without a claim this errs both ways.
    #[inline]
    pub fn looks_pinned(&self, frame: FrameId) -> bool {
        let descriptor = &self.descriptors[frame.index()];
        descriptor.state().owner().is_some()
            || Mode::PINS.iter().any(|&mode| self.own_entry(frame, mode).is_some())
            || self.holder(frame, descriptor.visitors.load(Relaxed), Mode::PINS).is_some()
    }

    /// Releases a claim, and then its entry, so that a reaper always finds the claim.
    #[inline(always)]
    pub fn release(&self, frame: FrameId, descriptor: &Descriptor) {
        Self::release_unlisted(descriptor);
        if let Some(entry) = self.own.claims().find_counted(frame) {
            self.own.claims().retract(entry);
        }
    }

    /// Releases a claim that has no entry.
    #[inline(always)]
    fn release_unlisted(descriptor: &Descriptor) {
        let Descriptor { state, version, .. } = descriptor;
        version.store(version.load(Relaxed).wrapping_add(1), Release);
        // Pairs with the next holder's or claimer's read of the state.
        state.store(State(state.load(Relaxed)).released().0, Release);
        point(Point::ClaimReleased);
    }

    /// For the reaper of this slot, once the undo log is rolled back: releases every claim and
    /// pin. `settle` sees each claimed frame first. Safe to repeat after a death in the middle.
    pub fn abandon(&self, mut settle: impl FnMut(FrameId), wake: &impl Fn(&AtomicU32)) {
        let mut abandon_claim = |frame: FrameId| {
            let Some(descriptor) = self.descriptors.get(frame.index()) else { return };
            if descriptor.state().owner() == Some(self.me) {
                // It may have died with the mask swapped out.
                descriptor.visitors.store(u64::MAX >> (64 - VISITOR_BITS), SeqCst);
                point(Point::ReapVisitorsSet);
                settle(frame);
                Self::release_unlisted(descriptor);
                point(Point::ReapClaimReleased);
                wake(&descriptor.state);
            }
        };
        self.own.claimed().for_each(&mut abandon_claim);
        if self.own.has_unlisted_claims.load(SeqCst) != 0 {
            (0..self.descriptors.len() as u32).map(FrameId).for_each(&mut abandon_claim);
            self.own.has_unlisted_claims.store(0, SeqCst);
        }
        self.own.claims().clear(wake);
        Mode::ALL.iter().for_each(|&mode| self.own.set(mode).clear(wake));
        point(Point::ReapPinsCleared);
    }
}
