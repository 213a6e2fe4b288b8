//! Model-checks the latch protocol with loom. The modules below are the crate's own source files,
//! compiled against loom's atomics. Loom fails a model in which two threads touch a page without
//! one happening before the other, unless both only read.
#![allow(dead_code, reason = "the models use only part of each source file")]
#![allow(unsafe_code, reason = "loom's cells lend out raw pointers")]

mod atomic;
#[path = "../../src/bias.rs"]
mod bias;
mod crash;
#[path = "../../src/descriptor.rs"]
mod descriptor;
#[path = "../../src/frame_set.rs"]
mod frame_set;
#[path = "../../src/ids.rs"]
mod ids;
#[path = "../../src/latch.rs"]
mod latch;
#[path = "../../src/limits.rs"]
mod limits;
#[path = "../../src/lock.rs"]
mod lock;
#[path = "../../src/slot.rs"]
mod slot;

use atomic::Ordering::{Relaxed, SeqCst};
use descriptor::{ClaimKind, Descriptor, State};
use ids::{FrameId, SlotId, Tag};
use latch::{Latches, Mode};
use loom::cell::UnsafeCell;
use std::sync::Arc;
use std::sync::atomic::AtomicU32 as Tally;

const FRAME: FrameId = FrameId(0);
const OTHER_FRAME: FrameId = FrameId(1);
const PAGE: Tag = Tag(1);

/// Two frames that hold `PAGE`. Slots 0 and 2 share a visitor bit, as do 1 and 3.
#[derive(Default)]
struct World {
    descriptors: [Descriptor; 2],
    slots: [slot::Slot; 4],
    slots_used: atomic::AtomicU32,
    lock: lock::Lock,
    /// Changed by writers and evictors, and read under share latches.
    bytes: UnsafeCell<u32>,
    /// Changed by evictors only, and read under pins.
    residence: UnsafeCell<Tag>,
}

impl Default for Tag {
    fn default() -> Self {
        PAGE
    }
}

// SAFETY: loom checks every access to the cells.
unsafe impl Sync for World {}

/// The steps of each role are those of the client's hit, exclusive and victim paths. Each gives up
/// where the client would wait and try again, since loom explores the later try anyway.
impl World {
    fn latches(&self, slot: u16) -> Latches<'_> {
        Latches::new(SlotId(slot), &self.descriptors, &self.slots, &self.slots_used, || {
            loom::sync::atomic::fence(SeqCst);
        })
    }

    fn holding(&self, slot: u16, mode: Mode, work: impl FnOnce()) {
        let latches = self.latches(slot);
        if let Ok(entry) = latches.hold(FRAME, &self.descriptors[0], PAGE, mode) {
            work();
            latches.let_go(entry, mode);
        }
    }

    fn check_residence(&self) {
        // SAFETY: loom checks the access.
        self.residence.with(|page| assert_eq!(unsafe { *page }, PAGE));
    }

    fn read(&self, slot: u16) {
        self.holding(slot, Mode::Share, || {
            self.check_residence();
            self.bytes.with(drop);
        });
    }

    fn pin(&self, slot: u16) {
        self.holding(slot, Mode::Pin, || self.check_residence());
    }

    fn claiming(&self, slot: u16, kind: ClaimKind, excluded: &[Mode], work: impl FnOnce()) {
        let latches = self.latches(slot);
        if latches.claim(FRAME, kind).is_ok() {
            if self.descriptors[0].tag() == PAGE
                && latches.holder(FRAME, latches.survey(FRAME), excluded).is_none()
            {
                work();
            }
            latches.release(FRAME);
        }
    }

    fn write(&self, slot: u16) {
        self.claiming(slot, ClaimKind::Write, Mode::LATCHES, || self.bytes.with_mut(drop));
    }

    fn evict(&self, slot: u16) {
        self.claiming(slot, ClaimKind::Evict, Mode::ALL, || {
            self.descriptors[0].invalidate();
            self.descriptors[0].tag.store(2, SeqCst);
            // SAFETY: loom checks the access.
            self.residence.with_mut(|page| unsafe { *page = Tag(2) });
            self.bytes.with_mut(drop);
            self.descriptors[0].validate();
        });
    }
}

type Role = Box<dyn Fn(&World) + Send + Sync>;

fn role(work: impl Fn(&World) + Send + Sync + 'static) -> Role {
    Box::new(work)
}

/// Explores `roles` running at once, after `prepare`.
fn explore(slots_used: u32, prepare: fn(&World), roles: Vec<Role>) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(if roles.len() > 2 { 2 } else { 4 });
    let roles = Arc::new(roles);
    model.check(move || {
        let world = Arc::new(World::default());
        world.slots_used.store(slots_used, Relaxed);
        for descriptor in &world.descriptors {
            descriptor.tag.store(PAGE.0, Relaxed);
            descriptor.state.store(State::READY.0, Relaxed);
        }
        prepare(&world);
        let spawn = |index: usize| {
            let (world, roles) = (world.clone(), roles.clone());
            loom::thread::Builder::new()
                .stack_size(1 << 17)
                .spawn(move || roles[index](&world))
                .unwrap()
        };
        let threads: Vec<_> = (0..roles.len()).map(spawn).collect();
        threads.into_iter().for_each(|thread| thread.join().unwrap());
    });
}

/// Each of the two ways in: with its bit clear, and with its bit left from an earlier visit.
fn explore_new_and_returning(slots_used: u32, roles: impl Fn() -> Vec<Role>) {
    explore(slots_used, |_| {}, roles());
    explore(slots_used, |world| world.read(0), roles());
}

#[test]
fn a_reader_and_a_writer_exclude_each_other() {
    explore_new_and_returning(2, || {
        vec![role(|w| w.read(0)), role(|w| (0..2).for_each(|_| w.write(1)))]
    });
}

#[test]
fn a_writer_sees_a_reader_that_shares_its_bit() {
    explore_new_and_returning(3, || {
        vec![role(|w| w.read(0)), role(|w| (0..2).for_each(|_| w.write(2)))]
    });
}

#[test]
fn two_readers_with_one_bit_hide_from_no_writer() {
    let writer = || role(|w| (0..2).for_each(|_| w.write(1)));
    explore_new_and_returning(3, || vec![role(|w| w.read(0)), role(|w| w.read(2)), writer()]);
}

#[test]
fn two_claimers_exclude_each_other_and_a_reader() {
    explore_new_and_returning(4, || {
        vec![role(|w| w.read(0)), role(|w| w.write(1)), role(|w| w.evict(3))]
    });
}

#[test]
fn a_pin_taken_during_a_write_stops_a_later_eviction() {
    let claimer = |w: &World| {
        w.write(1);
        w.evict(1);
    };
    explore_new_and_returning(2, || vec![role(|w| w.pin(0)), role(claimer)]);
}

#[test]
fn a_pin_can_become_a_share_latch() {
    let reader = |w: &World| w.holding(0, Mode::Pin, || w.read(0));
    explore_new_and_returning(2, || vec![role(reader), role(|w| (0..2).for_each(|_| w.write(1)))]);
}

#[test]
fn an_entry_in_the_far_table_is_seen() {
    let reader = |w: &World| {
        assert!(w.latches(0).hold(OTHER_FRAME, &w.descriptors[1], PAGE, Mode::Share).is_ok());
        (0..2).for_each(|_| w.read(0));
    };
    explore_new_and_returning(2, || vec![role(reader), role(|w| w.evict(1))]);
}

#[test]
fn a_biased_reader_is_revoked_before_its_slot_is_scanned() {
    atomic::HAS_MEMBARRIER.set(true);
    let earn_bias = |w: &World| {
        w.slots[0].bias.reset(Some(1));
        w.read(0);
        assert!(w.slots[0].bias.is_biased());
    };
    let writer = |w: &World| {
        w.write(1);
        assert!(!w.slots[0].bias.is_biased());
    };
    explore(2, earn_bias, vec![role(|w| w.read(0)), role(writer)]);
}

#[test]
fn a_claimer_killed_at_any_step_and_its_killed_reaper_hide_no_reader() {
    static KILLS: Tally = Tally::new(0);
    for (claimer_steps, reaper_steps) in (0..5).flat_map(|n| (0..3).map(move |m| (n, m))) {
        let claimer = move |w: &World| {
            KILLS.fetch_or(
                u32::from(crash::kill_after(claimer_steps, || w.write(1))) << claimer_steps,
                Relaxed,
            );
            let reap = || w.latches(1).abandon(drop, &|_| {});
            crash::kill_after(reaper_steps, reap);
            reap();
            assert_eq!(w.descriptors[0].state(), State::READY);
            w.evict(1);
        };
        explore(2, |w| w.read(0), vec![role(|w| w.read(0)), role(claimer)]);
    }
    assert_eq!(KILLS.load(Relaxed), 0b11111, "some step of a claim was never reached");
}

#[test]
fn a_lock_excludes_and_remembers_a_death() {
    let locker = |w: &World| {
        if w.lock.try_lock(SlotId(0)).is_ok() {
            // SAFETY: loom checks the access.
            let is_half_changed = w.bytes.with_mut(|value| unsafe { *value } == 1);
            assert_eq!(w.lock.needs_repair(), is_half_changed);
            w.lock.unlock();
        }
    };
    let dying = |w: &World| {
        if w.lock.try_lock(SlotId(1)).is_ok() {
            // SAFETY: loom checks the access.
            w.bytes.with_mut(|value| unsafe { *value = 1 });
        }
        w.lock.abandon(SlotId(1), &|_| {});
    };
    explore(2, |_| {}, vec![role(locker), role(dying)]);
}
