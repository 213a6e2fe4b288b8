//! Holders against claimers, with nobody dying. A claimer often goes twice, because a bit that its
//! first sweep lost harms only the second.

use crate::atomic::ORDERS_LOADS;
use crate::atomic::Ordering::{Relaxed, SeqCst};
use crate::descriptor::ClaimKind;
use crate::slot::Mode;
use crate::world::{FRAME, NEW_PAGE, PAGE, World, explore, explore_new_and_returning};

#[test]
fn a_reader_and_a_writer_exclude_each_other() {
    explore_new_and_returning(2, &[&|w| w.read(0), &|w| w.write(1) | w.write(1)]);
}

#[test]
fn a_waiting_writer_gets_in_after_the_reader() {
    explore_new_and_returning(2, &[&|w| w.read(0), &|w| w.write_patiently(1)]);
}

#[test]
fn a_writer_that_skips_the_sweep_misses_no_reader() {
    explore(2, &|w| w.read(1), &[&|w| w.read(0), &|w| w.write_quickly(1) | w.write_quickly(1)]);
}

#[test]
fn a_writer_sees_a_reader_that_shares_its_bit() {
    explore_new_and_returning(3, &[&|w| w.read(0), &|w| w.write(2) | w.write_quickly(2)]);
}

#[test]
fn a_writer_sees_a_newcomer_that_shares_its_bit() {
    explore(
        3,
        &|w| {
            w.slots_used.store(2, Relaxed);
            w.read(0)
        },
        &[&|w| w.write_quickly(0), &|w| {
            w.slots_used.store(3, SeqCst);
            w.read(2)
        }],
    );
}

#[test]
fn two_readers_with_one_bit_hide_from_no_writer() {
    ORDERS_LOADS.set(true);
    explore_new_and_returning(3, &[&|w| w.read(0), &|w| w.read(2), &|w| w.write(1) | w.write(1)]);
}

#[test]
fn two_claimers_exclude_each_other_and_a_reader() {
    explore_new_and_returning(4, &[&|w| w.read(0), &|w| w.write(1), &|w| w.evict(3)]);
}

#[test]
fn a_pin_taken_during_a_write_stops_a_later_eviction() {
    explore_new_and_returning(2, &[&|w| w.pin(0), &|w| w.write(1) & w.evict(1)]);
}

#[test]
fn a_pin_can_become_a_share_latch() {
    fn share(w: &World) -> bool {
        w.latches(0).share_pinned(FRAME, w.descriptor()).is_some_and(|entry| {
            w.look_at(PAGE, Mode::Share);
            w.let_go(0, entry, Mode::Share);
            true
        })
    }
    explore_new_and_returning(
        2,
        &[&|w| w.hold(0, PAGE, Mode::Pin, || share(w)), &|w| w.write(1) | w.write(1)],
    );
}

#[test]
fn a_latch_repeated_under_a_claim_may_outlast_the_first() {
    let reader: crate::world::Role = &|w| {
        let latches = w.latches(0);
        latches.hold_quickly(FRAME, w.descriptor(), PAGE, Mode::Share).is_some_and(|first| {
            let again = latches.hold_again(FRAME, Mode::Share).unwrap();
            w.let_go(0, first, Mode::Share);
            w.look_at(PAGE, Mode::Share);
            w.let_go(0, again, Mode::Share);
            true
        })
    };
    explore(2, &|w| w.read(0), &[reader, &|w| w.write_patiently(1)]);
}

#[test]
fn a_repeated_latch_lasts_until_its_last_release() {
    explore(2, &|_| true, &[&|w| w.hold(0, PAGE, Mode::Share, || w.read(0)), &|w| w.write(1)]);
}

#[test]
fn an_entry_that_is_used_again_still_orders_the_earlier_read() {
    explore_new_and_returning(2, &[&|w| w.read(0) & w.beside(0, 1, || true), &|w| w.write(1)]);
}

#[test]
fn a_write_back_keeps_writers_and_evictors_out() {
    explore_new_and_returning(
        2,
        &[&|w| w.hold(0, PAGE, Mode::Flush, || true), &|w| w.write(1) & w.evict(1)],
    );
}

#[test]
fn an_entry_in_the_far_table_is_seen() {
    explore_new_and_returning(2, &[&|w| w.beside(0, 1, || w.read(0) | w.read(0)), &|w| w.evict(1)]);
}

#[test]
fn an_entry_at_the_second_probe_is_within_reach() {
    // Frame 1 takes the near entry, and frame 2 the far one that frame 0 would try first.
    explore_new_and_returning(
        2,
        &[&|w| w.beside(0, 1, || w.beside(0, 2, || w.read(0))), &|w| w.evict(1)],
    );
}

#[test]
fn a_stale_probe_never_holds_the_wrong_page() {
    explore_new_and_returning(
        2,
        &[&|w| w.read(0) | w.hold(0, NEW_PAGE, Mode::Share, || true), &|w| w.evict(1)],
    );
}

#[test]
fn a_loader_keeps_the_page_that_it_loaded() {
    explore(2, &|_| true, &[&|w| w.miss_and_read(0), &|w| w.evict(1)]);
}

#[test]
fn a_load_that_becomes_a_write_admits_pins_only() {
    explore(
        2,
        &|_| true,
        &[
            &|w| w.hold(0, NEW_PAGE, Mode::Pin, || w.hold(0, NEW_PAGE, Mode::Share, || true)),
            &|w| {
                w.miss(1, |latches| {
                    latches.reclaim_as(FRAME, ClaimKind::Write);
                    w.bytes.with_mut(drop);
                })
            },
        ],
    );
}

#[test]
fn a_latch_in_a_later_quick_entry_outlasts_the_one_before() {
    let reader: crate::world::Role = &|w| {
        let hold = || w.latches(0).hold_quickly(FRAME, w.descriptor(), PAGE, Mode::Share);
        let Some(first) = hold() else { return false };
        let second = hold();
        w.let_go(0, first, Mode::Share);
        second.is_some_and(|second| {
            w.look_at(PAGE, Mode::Share);
            w.let_go(0, second, Mode::Share);
            true
        })
    };
    explore(2, &|w| w.read(0), &[reader, &|w| w.write(1) | w.write(1)]);
}
