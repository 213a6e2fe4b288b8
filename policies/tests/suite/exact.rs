//! Holds every policy to its model, victim by victim.

use fastrand::Rng;
use pagepool_policies::{Builtin, Hint};

use crate::lockstep::Lockstep;
use crate::models::{Page, model_of};
use crate::workload::requests;

/// Pool sizes, and the requests for each. The shares of `s3fifo`, `lirs` and `lirs2` leave their
/// floors at 30, 300 and 500 frames, and `adaptive` has a second group from 17.
const RUNS: [(&[usize], usize); 3] =
    [(&[1, 2, 3, 4, 5, 6, 7, 8, 11], 3000), (&[16, 17, 39, 70], 6000), (&[510], 12_000)];

/// What happens besides requests that are released at once.
#[derive(Clone, Copy, Default)]
struct Extras {
    pins: bool,
    frees: bool,
    hints: bool,
    rejections: bool,
}

fn compare(policy: Builtin, size: usize, pages: impl Iterator<Item = Page>, extras: Extras) {
    let mut both = Lockstep::new(policy, size);
    let mut random = Rng::with_seed(size as u64);
    let mut pick = |count: usize| random.u32(..count as u32) as usize;
    let (mut held, mut most_held, mut hinted_in_four) = (Vec::new(), 0, 0);
    for (step, page) in pages.enumerate() {
        both.label = format!("{} with {size} frames at request {step}", policy.name());
        if pick(3 * size + 50) == 0 {
            // From no pins to so many that misses fail.
            most_held = if extras.pins { [0, 2, size / 2, size, 4 * size][pick(5)] } else { 0 };
            hinted_in_four = if extras.hints { [0, 1, 4][pick(3)] } else { 0 };
        }
        if extras.frees && pick(20) == 0 {
            let count = if pick(size + 10) == 0 { 3 * size } else { 1 };
            (0..count).for_each(|_| both.free(pick(size)));
        }
        if extras.rejections && pick(20) == 0 {
            both.reject_victim(page);
        }
        let hint = [Hint::Vacuum, Hint::BulkRead, Hint::Prefetch][pick(3)];
        held.extend(both.pin(page, if pick(4) < hinted_in_four { hint } else { Hint::Normal }));
        while held.len() > most_held || !held.is_empty() && pick(8) == 0 {
            both.unpin(held.swap_remove(pick(held.len())));
        }
        if step % size.div_ceil(16) == 0 {
            both.compare_state();
        }
    }
}

fn compare_every_policy(seed: u64, extras: Extras) {
    for (sizes, length) in RUNS {
        for &size in sizes {
            for &policy in Builtin::ALL {
                compare(policy, size, requests(size, seed).take(length), extras);
            }
        }
    }
}

#[test]
fn every_policy_has_a_model() {
    for policy in Builtin::ALL {
        assert!(model_of(policy.name(), 1).is_some(), "add {} to `model_of`", policy.name());
    }
}

#[test]
fn every_policy_picks_the_victims_of_its_model() {
    compare_every_policy(1, Extras::default());
}

#[test]
fn every_policy_passes_over_pins_as_its_model_does() {
    compare_every_policy(2, Extras { pins: true, ..Extras::default() });
}

#[test]
fn every_policy_gives_up_freed_frames_as_its_model_does() {
    compare_every_policy(3, Extras { frees: true, ..Extras::default() });
}

#[test]
fn every_policy_takes_hints_as_its_model_does() {
    compare_every_policy(4, Extras { hints: true, ..Extras::default() });
}

#[test]
fn every_policy_follows_its_model_through_pins_frees_hints_and_rejected_victims() {
    compare_every_policy(5, Extras { pins: true, frees: true, hints: true, rejections: true });
}

/// In a pool of one group each miss is a lap, and the policy counts laps in 16 bits. A scan under
/// a hint leaves the other pages and the ghosts to grow older than half of that.
#[test]
fn adaptive_follows_its_model_as_pages_grow_old_and_laps_wrap() {
    let mut both = Lockstep::new(Builtin::Adaptive, 16);
    let mut pages = requests(16, 6);
    for lap in 0..70_000 {
        both.label = format!("at lap {lap}");
        let is_scanning = (5000..45_000).contains(&lap);
        loop {
            let page = if is_scanning { 1_000_000 + lap } else { pages.next().unwrap() };
            let is_miss = both.find(page).is_none();
            let frame = both.pin(page, if is_scanning { Hint::BulkRead } else { Hint::Normal });
            both.unpin(frame.unwrap());
            if is_miss {
                break;
            }
        }
    }
}

#[test]
fn adaptive_follows_its_model_through_changes_of_workload() {
    compare(Builtin::Adaptive, 200, requests(200, 7).take(150_000), Extras::default());
}

/// It settles after 16,384 misses with no change of workload, and its pace then depends on the pool's size.
#[test]
fn adaptive_follows_its_model_once_it_has_settled() {
    let all = Extras { pins: true, frees: true, hints: true, rejections: true };
    for (size, extras) in [(70, all), (1030, Extras::default()), (8200, Extras::default())] {
        let mut random = Rng::with_seed(8);
        let steady = std::iter::repeat_with(|| (random.f64().powi(2) * 12.0 * size as f64) as Page);
        let length = if extras.pins { 120_000 } else { 40_000 };
        compare(Builtin::Adaptive, size, steady.take(length), extras);
    }
}
