//! Random numbers cheap enough for a timed loop. `bench/work.h` draws the same sequence.

/// Wang Yi's wyrand.
pub struct Random(u64);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(seed)
    }

    #[inline(always)]
    pub fn draw(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0xa076_1d64_78bd_642f);
        let product = u128::from(self.0) * u128::from(self.0 ^ 0xe703_7ed1_a0b4_28db);
        (product >> 64) as u64 ^ product as u64
    }

    /// Makes the next draw depend on `value`.
    #[inline(always)]
    pub fn stir(&mut self, value: u64) {
        self.0 = self.0.wrapping_add(value);
    }

    /// A uniform number below `bound`, or zero if that is zero.
    #[inline(always)]
    pub fn below(&mut self, bound: u32) -> u32 {
        self.pair_below(bound, 0).0
    }

    /// Two independent uniform numbers from one draw, each below its bound.
    #[inline(always)]
    pub fn pair_below(&mut self, first: u32, second: u32) -> (u32, u32) {
        let bits = self.draw();
        let scale = |half: u64, bound: u32| ((half * u64::from(bound)) >> 32) as u32;
        (scale(bits >> 32, first), scale(bits & 0xffff_ffff, second))
    }
}
