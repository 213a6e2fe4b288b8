//! What every policy must do, whatever its rules.

use crate::pool::{Operation, Pool, operations, seeded};
use pagepool_policies::{Builtin, Hint};
use proptest::prelude::*;

const HINTS: [Hint; 5] = [Hint::Normal, Hint::Normal, Hint::Vacuum, Hint::BulkRead, Hint::Prefetch];

/// `Pool::miss` asserts that no victim is pinned.
fn expect_victim(
    pool: &mut Pool,
    policy: Builtin,
    miss: impl FnOnce(&mut Pool) -> Option<u32>,
) -> Option<u32> {
    let is_available =
        |frame: &crate::pool::Frame| frame.page.is_none() || policy.evicts() && frame.pins == 0;
    let expected = pool.frames.0.iter().any(is_available);
    let frame = miss(pool);
    assert_eq!(frame.is_some(), expected, "{} with {:?}", policy.name(), pool.frames.0);
    frame
}

fn exercise(policy: Builtin, size: u32, operations: &[Operation]) {
    let mut pool = Pool::new(policy, size);
    for &operation in operations {
        match operation {
            Operation::Access(key) | Operation::Pin(key) => {
                let (page, variation) = (key % u64::from(3 * size), (key >> 32) as usize);
                let frame = match variation % 16 {
                    // Two misses on one page overlap, or a miss overlaps a freeing.
                    0 => expect_victim(&mut pool, policy, |pool| {
                        pool.miss(page, HINTS[variation / 16 % 5])
                    })
                    .and(None),
                    1 => pool.replace_and_reject(page).and(None),
                    _ if pool.find(page).is_some() => pool.pin(page),
                    _ => expect_victim(&mut pool, policy, |pool| pool.pin(page)),
                };
                if let (Some(frame), Operation::Access(_)) = (frame, operation) {
                    pool.unpin(frame);
                }
            }
            Operation::Unpin(frame) if pool.frames.0[(frame % size) as usize].pins > 0 => {
                pool.unpin(frame % size)
            }
            Operation::Unpin(_) => {}
            Operation::Free(frame) if frame >> 28 == 0 => pool.rebuild(),
            Operation::Free(frame) => {
                let state = pool.frames.0[(frame % size) as usize];
                if state.pins == 0 && state.page.is_some() {
                    let remove = if frame >> 27 & 1 == 0 { Pool::free } else { Pool::evict };
                    remove(&mut pool, frame % size);
                }
            }
        }
        assert!(pool.coldest().iter().all(|&frame| frame < size as usize), "{}", policy.name());
    }
    // No frame may have dropped out of the policy's sight: pinning new pages must get every one.
    for page in 1000..=1000 + u64::from(size) {
        expect_victim(&mut pool, policy, |pool| pool.pin(page));
    }
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn every_policy_takes_an_unpinned_frame_whenever_there_is_one(
        size in prop_oneof![1..6u32, 6..70u32],
        operations in operations(),
    ) {
        Builtin::ALL.iter().for_each(|&policy| exercise(policy, size, &operations));
    }
}

#[test]
fn every_policy_that_evicts_lists_cold_frames() {
    for &policy in Builtin::ALL.iter().filter(|policy| policy.evicts()) {
        let mut pool = Pool::new(policy, 64);
        for page in 0..1000 {
            let frame = pool.pin(page).unwrap();
            pool.unpin(frame);
        }
        assert!(!pool.coldest().is_empty(), "{}", policy.name());
    }
}

#[test]
fn the_vacuum_hint_loads_a_page_at_the_cold_end() {
    for name in ["arc", "car", "lirs", "lirs2"] {
        let mut pool = Pool::new(Builtin::by_name(name).unwrap(), 32);
        (0..32).for_each(|page| _ = pool.miss(page, Hint::Normal));
        let first = pool.miss(100, Hint::Vacuum);
        assert!((101..200).all(|page| pool.miss(page, Hint::Vacuum) == first), "{name}");
    }
}

#[test]
fn clock_classic_follows_the_worked_case() {
    let mut pool = Pool::new(Builtin::ClockClassic, 6);
    for (frame, (pins, count)) in
        [(1, 3), (0, 1), (0, 2), (0, 0), (1, 1), (1, 2)].into_iter().enumerate()
    {
        pool.miss(frame as u64, Hint::Normal);
        (pool.frames.0[frame].pins, pool.frames.0[frame].usage) = (pins, count);
    }
    assert_eq!(pool.pin(99), Some(3));
    let after = Vec::from_iter(pool.frames.0.iter().map(|frame| (frame.pins, frame.usage)));
    assert_eq!(after, [(1, 2), (0, 0), (0, 1), (1, 0), (1, 1), (1, 2)]);
    // Only a hand at 4 passes frame 4 on its way to frame 1.
    assert_eq!((pool.pin(100), pool.frames.0[4].usage), (Some(1), 0));
}

#[test]
fn a_vacuum_load_counts_as_the_request_that_the_next_may_repeat() {
    for name in ["lirs", "lirs2"] {
        // Whichever frame it gets, a page that only the vacuum wants stays the next victim.
        for frame in 0..2 {
            let mut pool = Pool::new(Builtin::by_name(name).unwrap(), 2);
            (0..2).for_each(|page| _ = pool.miss(page, Hint::Normal));
            pool.free(frame);
            pool.miss(10, Hint::Vacuum);
            pool.pin(10);
            assert_eq!(pool.coldest()[0], frame as usize, "{name}");
        }
    }
}
