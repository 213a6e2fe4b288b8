//! Random numbers cheap enough for a timed loop. `bench/mpool.c` draws the same sequence.

/// Steele, Lea and Flood's SplitMix64.
pub struct Random(u64);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(seed)
    }

    /// Two independent uniform numbers from one draw, each below its bound.
    #[inline(always)]
    pub fn pair_below(&mut self, first: u32, second: u32) -> (u32, u32) {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mut bits = self.0;
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        bits ^= bits >> 31;
        let scale = |half: u64, bound: u32| ((half * u64::from(bound)) >> 32) as u32;
        (scale(bits >> 32, first), scale(bits & 0xffff_ffff, second))
    }
}
