//! A backend dies at each of its crash points, and is reaped.

use crate::crash::Point::{self, *};
use crate::crash::kill_after;
use crate::ids::SlotId;
use crate::slot::Mode;
use crate::world::{NEW_PAGE, Role, World, explore, explore_within};
use std::sync::Mutex;

/// Kills `victim`, which is in slot 1, at each step in turn while `survivor` runs. It is reaped by a
/// reaper that dies after `reaper_steps` and then by another, and its successor tries to evict.
/// The deaths must be at exactly the `expected` points.
fn kill_at_each_step(
    survivor: Role<'static>,
    victim: Role<'static>,
    reaper_steps: u32,
    expected: &[Point],
) {
    let mut reached = Vec::new();
    for steps in 0.. {
        let deaths: &Mutex<Vec<Point>> = Box::leak(Box::default());
        let dying = move |w: &World| {
            let death = kill_after(steps, || victim(w));
            deaths.lock().unwrap().extend(death);
            let reap = || w.latches(1).abandon(drop, &|_| {});
            if kill_after(reaper_steps, reap).is_some() {
                reap();
            }
            assert_ne!(w.descriptor().state().owner(), Some(SlotId(1)));
            assert_eq!(w.slots[1].pinned().count() + w.slots[1].claimed().count(), 0);
            w.evict(1)
        };
        explore_within(2, 2, &|w| w.read(0), &[survivor, Box::leak(Box::new(dying))]);
        let mut deaths = deaths.lock().unwrap();
        if deaths.is_empty() {
            break;
        }
        reached.append(&mut deaths);
    }
    reached.sort_by_key(|&point| point as u32);
    reached.dedup();
    assert_eq!(reached, expected);
}

const CLAIM: [Point; 5] =
    [ClaimPublished, Claimed, VisitorsSwapped, VisitorsRestored, ClaimReleased];
const SURVIVES: u32 = u32::MAX;

#[test]
fn a_killed_writer_and_its_killed_reaper_hide_no_reader() {
    for reaper_steps in [0, 1, 2, SURVIVES] {
        kill_at_each_step(&|w| w.read(0), &|w| w.write(1), reaper_steps, &CLAIM);
    }
}

#[test]
fn a_killed_writer_hides_no_pin() {
    kill_at_each_step(&|w| w.pin(0), &|w| w.write(1), SURVIVES, &CLAIM);
}

#[test]
fn a_killed_loader_shows_no_half_loaded_page() {
    kill_at_each_step(
        &|w| w.hold(0, NEW_PAGE, Mode::Share, || true),
        &|w| w.evict(1),
        SURVIVES,
        &[&CLAIM[..], &[VictimInvalidated, TableTagged, PageValidated]].concat(),
    );
}

#[test]
fn a_claim_with_no_entry_is_reaped() {
    kill_at_each_step(&|w| w.read(0), &|w| w.discard(1), SURVIVES, &CLAIM[1..]);
}

#[test]
fn a_killed_reader_leaves_no_entry() {
    let points = [EntryPublished, VisitorMarked, EntryRetracted];
    kill_at_each_step(&|w| w.write(0), &|w| w.read(1), SURVIVES, &points);
}

#[test]
fn a_lock_excludes_and_remembers_a_death() {
    fn locker(w: &World, slot: u16) -> bool {
        w.lock.try_lock(SlotId(slot)).is_ok_and(|()| {
            // SAFETY: loom checks the access.
            let is_half_changed = w.bytes.with_mut(|value| unsafe { value.replace(0) } == 1);
            assert_eq!(w.lock.needs_repair(), is_half_changed);
            if is_half_changed {
                w.lock.repaired();
            }
            w.lock.unlock();
            true
        })
    }
    fn dying(w: &World) -> bool {
        let is_owner = w.lock.try_lock(SlotId(2)).is_ok();
        if is_owner {
            // SAFETY: loom checks the access.
            w.bytes.with_mut(|value| unsafe { *value = 1 });
        }
        w.lock.abandon(SlotId(2), &|_| {});
        is_owner
    }
    explore(0, &|_| true, &[&|w| locker(w, 0), &|w| locker(w, 1), &dying]);
}
