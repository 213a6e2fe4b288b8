//! The random numbers and the timed loop of `work.h`.

use std::hint::black_box;
use std::time::{Duration, Instant};

const OPERATIONS_PER_CLOCK_READ: u64 = 1024;
pub const PAGE_BYTES: usize = 8192;

/// Wang Yi's wyrand.
#[derive(Clone, Copy)]
pub struct Random(pub u64);

/// One access.
#[derive(Clone, Copy)]
pub struct Access {
    pub block: u32,
    /// Of eight bytes in the page.
    pub offset: usize,
    /// True for one in twenty.
    pub is_rare: bool,
}

impl Random {
    #[inline(always)]
    pub fn access(&mut self, pages: u32) -> Access {
        self.0 = self.0.wrapping_add(0xa076_1d64_78bd_642f);
        let product = u128::from(self.0) * u128::from(self.0 ^ 0xe703_7ed1_a0b4_28db);
        let bits = (product >> 64) as u64 ^ product as u64;
        Access {
            block: (((bits >> 32) * u64::from(pages)) >> 32) as u32,
            offset: (((bits & 0xffff_ffff) * (PAGE_BYTES / 8) as u64) >> 32) as usize * 8,
            is_rare: bits & 0xffff < 3277,
        }
    }
}

#[derive(Default)]
pub struct Timing {
    pub operations: u64,
    pub elapsed: Duration,
}

/// Repeats `operation` for `duration`. Its results are summed, so that no read can be left out.
#[inline(never)]
pub fn repeat(
    duration: Duration,
    state: &mut Random,
    mut operation: impl FnMut(&mut Random) -> pagepool::Result<u64>,
) -> pagepool::Result<Timing> {
    let (mut random, mut timing, started) = (*state, Timing::default(), Instant::now());
    while timing.elapsed < duration {
        let mut sum = 0_u64;
        for _ in 0..OPERATIONS_PER_CLOCK_READ {
            sum = sum.wrapping_add(operation(&mut random)?);
        }
        black_box(sum);
        timing.operations += OPERATIONS_PER_CLOCK_READ;
        timing.elapsed = started.elapsed();
    }
    *state = random;
    Ok(timing)
}
