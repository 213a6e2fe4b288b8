//! Which frames the hand looks at, and which it skips.

use core::iter;

use super::ranking::GROUP;
use crate::state::{Parts, size_of_part};

/// A one in each byte where `bytes` is not zero.
#[inline]
fn not_zero(bytes: [u8; GROUP]) -> u128 {
    let (bytes, low_bits) = (u128::from_le_bytes(bytes), u128::from_le_bytes([0x7f; GROUP]));
    ((((bytes & low_bits) + low_bits) | bytes) & !low_bits) >> 7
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

    /// Passes a group, and gives the places in it that are due or have `uses`, with no branch for the rest.
    #[inline]
    pub(super) fn pass(
        &mut self,
        group: usize,
        uses: [u8; GROUP],
    ) -> impl Iterator<Item = usize> + use<> {
        let skips = &mut self.skips[group];
        let skipped = not_zero(*skips);
        *skips = (u128::from_le_bytes(*skips) - skipped).to_le_bytes();
        let mut due = (skipped ^ u128::from_le_bytes([1; GROUP])) | not_zero(uses);
        iter::from_fn(move || {
            let place = (due != 0).then(|| due.trailing_zeros() as usize / 8)?;
            due &= due - 1;
            Some(place)
        })
    }
}
