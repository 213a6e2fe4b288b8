//! A tiny segment, and the client's steps on it. Each step says whether it got in, and most give up
//! where the client would wait and try again, since loom explores the later try anyway.

use crate::atomic::AtomicU32;
use crate::atomic::Ordering::{Relaxed, SeqCst};
use crate::crash::{Point, point};
use crate::descriptor::{ClaimKind, Descriptor, State};
use crate::frame_set::Entry;
use crate::ids::{FrameId, SlotId, Tag};
use crate::latch::{Latches, visitor_bit};
use crate::lock::Lock;
use crate::slot::Mode;
use crate::slot::Slot;
use loom::cell::UnsafeCell;
use std::sync::Arc;
use std::sync::atomic::AtomicU32 as Tally;

/// The frame that everybody contends for. The other two only fill entries.
pub const FRAME: FrameId = FrameId(0);
/// What every frame holds at first.
pub const PAGE: Tag = Tag(1);
/// What a miss loads.
pub const NEW_PAGE: Tag = Tag(2);

/// Slots 0 and 2 share a visitor bit, as do 1 and 3.
pub struct World {
    pub descriptors: [Descriptor; 3],
    pub slots: Vec<Slot>,
    pub slots_used: AtomicU32,
    pub lock: Lock,
    /// Changed by writers and loaders, and read under share latches.
    pub bytes: UnsafeCell<u32>,
    /// The page as an optimistic reader sees it.
    pub halves: [AtomicU32; 2],
    /// Changed only by those who need the frame to themselves, and read under pins.
    residence: UnsafeCell<Tag>,
}

// SAFETY: loom checks every access to the cells.
unsafe impl Sync for World {}

impl World {
    pub fn new(slots: u32) -> Self {
        let world = Self {
            descriptors: Default::default(),
            slots: (0..slots).map(|_| Slot::default()).collect(),
            slots_used: AtomicU32::default(),
            lock: Lock::default(),
            bytes: UnsafeCell::new(0),
            halves: Default::default(),
            residence: UnsafeCell::new(PAGE),
        };
        world.slots_used.store(slots, Relaxed);
        for (index, slot) in world.slots.iter().enumerate() {
            slot.quick_bit.store(visitor_bit(index), Relaxed);
        }
        for descriptor in &world.descriptors {
            descriptor.tag.store(PAGE.0, Relaxed);
            descriptor.state.store(State::READY.0, Relaxed);
        }
        world
    }

    pub fn descriptor(&self) -> &Descriptor {
        &self.descriptors[FRAME.index()]
    }

    pub fn latches(&self, slot: u16) -> Latches<'_> {
        Latches::new(SlotId(slot), &self.descriptors, &self.slots, &self.slots_used)
    }

    pub fn look_at(&self, page: Tag, mode: Mode) {
        // SAFETY: loom checks the access.
        self.residence.with(|resident| assert_eq!(unsafe { *resident }, page));
        if mode != Mode::Pin {
            self.bytes.with(drop);
        }
    }

    /// `pages/hit.rs`, after a probe that found the frame at any earlier time.
    pub fn hold(&self, slot: u16, page: Tag, mode: Mode, work: impl FnOnce() -> bool) -> bool {
        let (latches, descriptor) = (self.latches(slot), self.descriptor());
        let entry = latches.hold_quickly(FRAME, descriptor, page, mode);
        let entry = entry.or_else(|| latches.hold(FRAME, descriptor, page, mode).ok());
        entry.is_some_and(|entry| {
            let outcome = work();
            self.look_at(page, mode);
            self.let_go(slot, entry, mode);
            outcome
        })
    }

    pub fn let_go(&self, slot: u16, entry: &Entry, mode: Mode) {
        if !Latches::let_go_quietly(entry, self.descriptor()) {
            self.latches(slot).let_go(entry, mode);
        }
    }

    pub fn read(&self, slot: u16) -> bool {
        self.hold(slot, PAGE, Mode::Share, || true)
    }

    pub fn pin(&self, slot: u16) -> bool {
        self.hold(slot, PAGE, Mode::Pin, || true)
    }

    /// Share-latches another frame during `work`, which takes up every quick entry and one more.
    pub fn beside(&self, slot: u16, frame: u32, work: impl FnOnce() -> bool) -> bool {
        let (latches, descriptor) = (self.latches(slot), &self.descriptors[frame as usize]);
        let counted = latches.hold(FrameId(frame), descriptor, PAGE, Mode::Share).unwrap();
        let quick = || latches.hold_quickly(FrameId(frame), descriptor, PAGE, Mode::Share);
        let entries = Vec::from_iter(std::iter::from_fn(quick).chain([counted]));
        let outcome = work();
        entries.into_iter().for_each(|entry| latches.let_go(entry, Mode::Share));
        outcome
    }

    /// `slots/claim.rs`.
    fn claim<'w>(
        &'w self,
        slot: u16,
        kind: ClaimKind,
        work: impl FnOnce(Latches<'w>) -> bool,
    ) -> bool {
        let latches = self.latches(slot);
        latches.claim(FRAME, kind).is_ok_and(|()| {
            let outcome = work(latches);
            latches.release(FRAME, self.descriptor());
            outcome
        })
    }

    fn holds_page(&self) -> bool {
        self.descriptor().state().is_valid() && self.descriptor().tag() == PAGE
    }

    fn change(&self) -> bool {
        self.look_at(PAGE, Mode::Pin);
        self.bytes.with_mut(drop);
        true
    }

    /// `latch` in `pages/exclusive.rs`: the path that trusts an empty survey.
    pub fn write_quickly(&self, slot: u16) -> bool {
        let (latches, descriptor) = (self.latches(slot), self.descriptor());
        latches.claim_quickly(FRAME, descriptor) && {
            let is_in =
                descriptor.tag() == PAGE && latches.is_alone(FRAME, descriptor) && self.change();
            latches.release(FRAME, descriptor);
            is_in
        }
    }

    /// `when_free` in `slots/claim.rs`, as a try.
    pub fn write(&self, slot: u16) -> bool {
        self.claim(slot, ClaimKind::Write, |latches| {
            self.holds_page()
                && latches.holder(FRAME, latches.survey(FRAME), Mode::LATCHES).is_none()
                && self.change()
        })
    }

    /// `when_free` in `slots/claim.rs`, waiting for the readers.
    pub fn write_patiently(&self, slot: u16) -> bool {
        self.claim(slot, ClaimKind::Write, |latches| {
            let holders = latches.survey(FRAME);
            while latches.holder(FRAME, holders, Mode::LATCHES).is_some() {
                loom::thread::yield_now();
            }
            self.change()
        })
    }

    /// `claim_unpinned` in `pools/frames.rs`, then `vacate` and the read in `pages/miss.rs`.
    /// `loaded` runs under the claim.
    pub fn miss<'w>(&'w self, slot: u16, loaded: impl FnOnce(Latches<'w>)) -> bool {
        let descriptor = self.descriptor();
        self.claim(slot, ClaimKind::Evict, |latches| {
            let is_unheld = latches.holder(FRAME, latches.survey(FRAME), Mode::PINS).is_none()
                && latches.own_holds(FRAME) == 0
                && latches.holder(FRAME, descriptor.visitors(), &[Mode::Flush]).is_none();
            if is_unheld {
                descriptor.invalidate();
                point(Point::VictimInvalidated);
                descriptor.tag.store(NEW_PAGE.0, SeqCst);
                point(Point::TableTagged);
                self.overwrite(NEW_PAGE);
                descriptor.validate();
                point(Point::PageValidated);
                loaded(latches);
            }
            is_unheld
        })
    }

    pub fn evict(&self, slot: u16) -> bool {
        self.miss(slot, |_| {})
    }

    /// `hold_slowly` in `pages/hit.rs`: a miss whose claim turns into a share latch.
    pub fn miss_and_read(&self, slot: u16) -> bool {
        let mut entry = None;
        self.miss(slot, |latches| entry = latches.hold_claimed(FRAME, Mode::Share));
        entry.is_some_and(|entry| {
            self.look_at(NEW_PAGE, Mode::Share);
            self.latches(slot).let_go(entry, Mode::Share);
            true
        })
    }

    /// `relations/discard.rs`: a claim with no entry.
    pub fn discard(&self, slot: u16) -> bool {
        let latches = self.latches(slot);
        latches.slot().has_unlisted_claims.store(1, SeqCst);
        let is_done = latches.claim_unlisted(FRAME, ClaimKind::Discard).is_ok_and(|()| {
            let is_unheld = latches.holder(FRAME, latches.survey(FRAME), Mode::ALL).is_none();
            if is_unheld {
                self.descriptor().invalidate();
                self.overwrite(Tag::NONE);
            }
            latches.release(FRAME, self.descriptor());
            is_unheld
        });
        latches.slot().has_unlisted_claims.store(0, SeqCst);
        is_done
    }

    fn overwrite(&self, page: Tag) {
        // SAFETY: loom checks the access.
        self.residence.with_mut(|resident| unsafe { *resident = page });
        self.bytes.with_mut(drop);
    }
}

/// What one backend does, and whether it got in.
pub type Role<'r> = &'r (dyn Fn(&World) -> bool + Sync);

/// Explores `roles` running at once in a world of `slots` slots, after `prepare`.
pub fn explore(slots: u32, prepare: Role<'static>, roles: &[Role<'static>]) {
    explore_within(if roles.len() > 2 { 2 } else { 3 }, slots, prepare, roles);
}

/// As [`explore`], over every schedule with at most `preemptions` forced switches.
pub fn explore_within(
    preemptions: usize,
    slots: u32,
    prepare: Role<'static>,
    roles: &[Role<'static>],
) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(preemptions);
    let (roles, everybody) = (roles.to_vec(), (1 << roles.len()) - 1);
    let got_in = Arc::new(Tally::new(0));
    let tally = got_in.clone();
    model.check(move || {
        let world = Arc::new(World::new(slots));
        assert!(prepare(&world));
        let spawn = |&role: &Role<'static>| {
            let world = world.clone();
            loom::thread::Builder::new().stack_size(1 << 17).spawn(move || role(&world)).unwrap()
        };
        let threads: Vec<_> = roles.iter().map(spawn).collect();
        for (index, thread) in threads.into_iter().enumerate() {
            tally.fetch_or(u32::from(thread.join().unwrap()) << index, Relaxed);
        }
    });
    assert_eq!(got_in.load(Relaxed), everybody, "a role never got in, so it proves nothing");
}

/// Both ways in for slot 0: with its bit clear, and with its bit left from an earlier visit.
pub fn explore_new_and_returning(slots: u32, roles: &[Role<'static>]) {
    explore(slots, &|_| true, roles);
    explore(slots, &|world| world.read(0), roles);
}
