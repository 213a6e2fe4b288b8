//! Tells, to the nearest lap, whether an LRU pool of the same size would still hold a page.

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

const RING: usize = 256;
/// Leaves room in the ring for pages dated a lap ahead, and for the extra lap of a hard miss.
const MAX_SPAN: u16 = RING as u16 - 6;

#[derive(FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
pub(super) struct ShadowLru {
    /// Pages last used in each lap from `oldest_lap` on.
    pages_by_lap: [u32; RING],
    pages: u32,
    oldest_lap: u16,
    padding: u16,
}

impl ShadowLru {
    /// Whether it holds some of the pages last used in `lap`.
    #[inline]
    pub(super) fn may_hold(&self, lap: u16) -> bool {
        lap.wrapping_sub(self.oldest_lap).cast_signed() >= 0
    }

    /// Whether it holds all the pages last used in `lap`.
    #[inline]
    pub(super) fn holds(&self, lap: u16) -> bool {
        lap.wrapping_sub(self.oldest_lap).cast_signed() > 0
    }

    #[inline]
    pub(super) fn insert(&mut self, lap: u16) {
        self.pages_by_lap[usize::from(lap) % RING] += 1;
        self.pages += 1;
    }

    /// Takes out a page that was last used in `lap`, if it is there.
    #[inline]
    pub(super) fn remove(&mut self, lap: u16) {
        let slot = usize::from(lap) % RING;
        if self.may_hold(lap) && self.pages_by_lap[slot] > 0 {
            self.pages_by_lap[slot] -= 1;
            self.pages -= 1;
        }
    }

    /// Drops the oldest laps while the rest fill `frames`.
    #[inline]
    pub(super) fn trim(&mut self, lap: u16, frames: usize) {
        while self.oldest_lap != lap {
            let oldest = &mut self.pages_by_lap[usize::from(self.oldest_lap) % RING];
            let is_needed = ((self.pages - *oldest) as usize) < frames;
            if is_needed && lap.wrapping_sub(self.oldest_lap) <= MAX_SPAN {
                break;
            }
            self.pages -= core::mem::take(oldest);
            self.oldest_lap = self.oldest_lap.wrapping_add(1);
        }
    }
}
