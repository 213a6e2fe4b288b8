//! Which frames the hand looks at, and which it skips.

use super::ranking::GROUP;
use crate::state::{Parts, size_of_part};

/// A one in each byte where `bytes` is not zero.
#[inline]
fn not_zero(bytes: [u8; GROUP]) -> u128 {
    let (bytes, low_bits) = (u128::from_le_bytes(bytes), u128::from_le_bytes([0x7f; GROUP]));
    ((((bytes & low_bits) + low_bits) | bytes) & !low_bits) >> 7
}

/// Places in a group, as a one in each of their bytes.
pub(super) struct Places(u128);

impl Iterator for Places {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let place = (self.0 != 0).then(|| self.0.trailing_zeros() as usize / 8 % GROUP)?;
        self.0 &= self.0 - 1;
        Some(place)
    }
}

pub(super) struct Schedule<'s> {
    /// The times that the hand will pass each frame without a look, unless it is used.
    skips: &'s mut [[u8; GROUP]],
}

impl<'s> Schedule<'s> {
    pub(super) fn state_size(frames: u32) -> usize {
        size_of_part::<[u8; GROUP]>((frames as usize).div_ceil(GROUP))
    }

    #[inline]
    pub(super) fn open(parts: &mut Parts<'s>, frames: u32) -> Self {
        Self { skips: parts.slice((frames as usize).div_ceil(GROUP)) }
    }

    #[inline]
    pub(super) fn set(&mut self, frame: u32, skips: u8) {
        self.skips.as_flattened_mut()[frame as usize] = skips;
    }

    /// The hand looks at every frame in its next lap.
    pub(super) fn clear(&mut self) {
        self.skips.fill([0; GROUP]);
    }

    #[inline]
    pub(super) fn skips_of(&mut self, group: usize) -> &mut [u8; GROUP] {
        &mut self.skips[group]
    }

    /// Passes a group. Gives the places that are due, and those among them that have `uses`.
    #[inline]
    pub(super) fn pass(&mut self, group: usize, uses: [u8; GROUP]) -> (Places, Places) {
        let skips = &mut self.skips[group];
        let (skipped, used) = (not_zero(*skips), not_zero(uses));
        *skips = (u128::from_le_bytes(*skips) - skipped).to_le_bytes();
        (Places((skipped ^ u128::from_le_bytes([1; GROUP])) | used), Places(used))
    }
}
