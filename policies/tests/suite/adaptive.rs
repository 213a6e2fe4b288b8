//! What `adaptive` promises beyond the rules for every policy.

use pagepool_policies::{Builtin, Frames, Hint};
use zerocopy::IntoBytes;

use crate::pool::Pool;

fn misses(pool: &mut Pool, pages: impl Iterator<Item = u64>) -> usize {
    let is_miss = |&page: &u64| {
        let was_absent = pool.find(page).is_none();
        let frame = pool.pin(page).unwrap();
        pool.unpin(frame);
        was_absent
    };
    pages.filter(is_miss).count()
}

/// Pages below 2^12, each about as likely as the inverse of its number.
fn skewed(count: usize) -> impl Iterator<Item = u64> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..count).map(move |_| (random.f64() * 12.0).exp2() as u64)
}

#[test]
fn a_new_working_set_soon_displaces_the_old() {
    let mut pool = Pool::new(Builtin::Adaptive, 400);
    misses(&mut pool, skewed(150_000));
    let mut random = fastrand::Rng::with_seed(2);
    // A window of 300 pages that slides over 600 more.
    let missed = misses(&mut pool, (0..12_000).map(|step| 10_000 + step / 20 + random.u64(..300)));
    assert!(missed < 1350, "{missed} misses for 900 pages");
}

#[test]
fn a_scan_under_a_hint_reuses_one_frame_and_keeps_a_page_that_is_hit() {
    for hint in [Hint::Vacuum, Hint::BulkRead] {
        let mut pool = Pool::new(Builtin::Adaptive, 100);
        misses(&mut pool, skewed(5000));
        let first = pool.miss(10_000, hint).unwrap();
        assert_eq!(pool.coldest()[0], first as usize);
        assert!((10_001..=10_500).all(|page| pool.miss(page, hint) == Some(first)));

        misses(&mut pool, [10_500].into_iter());
        assert!((10_501..10_600).all(|page| pool.miss(page, hint) != Some(first)));
    }
}

/// Every frame is hit again as soon as its usage is cleared, and all but one are pinned.
struct Busy {
    unpinned: u32,
}

impl Frames for Busy {
    fn usage(&self, _frame: u32) -> u8 {
        4
    }

    fn set_usage(&mut self, _frame: u32, _usage: u8) {}

    fn page(&self, frame: u32) -> u64 {
        frame.into()
    }

    fn is_pinned(&self, frame: u32) -> bool {
        frame != self.unpinned
    }

    fn claim(&mut self, frame: u32) -> bool {
        !self.is_pinned(frame)
    }
}

#[test]
fn it_finds_the_victim_when_hits_outrun_the_hand_for_more_laps_than_it_can_count() {
    let (policy, size) = (Builtin::Adaptive, 20);
    let mut state = vec![0u64; policy.state_size(size) / 8];
    let state = state.as_mut_bytes();
    policy.init(state, size);
    for frame in (0..size).rev() {
        policy.load(state, size, frame, frame.into(), Hint::Normal, &mut Busy { unpinned: 0 });
    }
    for page in 0..70_000u32 {
        let frames = &mut Busy { unpinned: page * 7 % size };
        let victim = policy.replace(state, size, page.into(), Hint::Normal, frames);
        assert_eq!(victim, Some(frames.unpinned));
    }
}
