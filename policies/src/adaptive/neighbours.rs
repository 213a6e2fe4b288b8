//! What a page's neighbours say about it: whether it came in a sequential run, and how hot its extent
//! is. A page's key is its relation and then its block, so neighbours' keys differ by one.

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

use super::hash::{hash, index_below};
use super::history::{COOLING_LAPS, EXTENT_GRADES};
use crate::policy::Frames;
use crate::state::{Parts, prefetch, size_of_part};

const BLOCKS_PER_EXTENT: u64 = 64;
const RECENT_MISSES: usize = 256;
/// A run goes on if its next page misses within this many misses.
const MAX_RUN_GAP: u32 = 64;
/// The lengths at which a run reaches its grades from 1 on.
const RUN_GRADES: [u32; 3] = [1, 4, 64];
/// An extent that is used less often than this in a poolful of misses has the lowest grade.
const LEAST_RATE: f32 = 0.25;

#[derive(FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
struct Miss {
    page: u64,
    when: u32,
    /// The misses on consecutive pages that led up to it.
    run: u32,
}

/// Extents that hash alike share one.
#[derive(FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
struct Extent {
    /// A count of uses that fades.
    heat: f32,
    when: u32,
}

/// Its times are counts of misses.
pub(super) struct Neighbours<'s> {
    recent: &'s mut [Miss; RECENT_MISSES],
    extents: &'s mut [Extent],
    frames: f32,
    /// The misses over which heat fades.
    window: f32,
}

fn extent_count(frames: u32) -> usize {
    1024 + frames as usize / 4
}

impl<'s> Neighbours<'s> {
    pub(super) fn state_size(frames: u32) -> usize {
        size_of_part::<Miss>(RECENT_MISSES) + size_of_part::<Extent>(extent_count(frames))
    }

    #[inline]
    pub(super) fn open(parts: &mut Parts<'s>, frames: u32, misses_per_lap: usize) -> Self {
        let (recent, extents) = (parts.one(), parts.slice(extent_count(frames)));
        Self {
            recent,
            extents,
            frames: frames as f32,
            window: COOLING_LAPS * misses_per_lap as f32,
        }
    }

    #[inline]
    fn extent_of(&self, page: u64) -> usize {
        index_below(hash(page / BLOCKS_PER_EXTENT), self.extents.len())
    }

    /// For a miss on `page`.
    #[inline]
    pub(super) fn prefetch(&self, page: u64, frames: &impl Frames) {
        prefetch(&self.recent[page.wrapping_sub(1) as usize % RECENT_MISSES], frames);
        prefetch(&self.extents[self.extent_of(page)], frames);
    }

    /// Notes a miss, and gives the grade of the run that it continues, or zero.
    #[inline]
    pub(super) fn record_miss(&mut self, page: u64, now: u64) -> u8 {
        let (previous, when) = (page.wrapping_sub(1), now as u32);
        let before = &self.recent[previous as usize % RECENT_MISSES];
        let continues = before.page == previous && when.wrapping_sub(before.when) < MAX_RUN_GAP;
        let run = if continues { before.run.saturating_add(1) } else { 0 };
        self.recent[page as usize % RECENT_MISSES] = Miss { page, when, run };
        RUN_GRADES.iter().filter(|&&least| run >= least).count() as u8
    }

    /// Notes a use, and gives the grade of its extent's rate of use, of which there are two to a doubling.
    #[inline]
    pub(super) fn record_use(&mut self, page: u64, now: u64) -> u8 {
        let extent = &mut self.extents[self.extent_of(page)];
        let idle = (now as u32).wrapping_sub(extent.when) as f32;
        *extent = Extent {
            heat: extent.heat * self.window / (self.window + idle) + 1.0,
            when: now as u32,
        };
        let rate = extent.heat * self.frames / self.window.min(now as f32 + self.frames);
        // A float's bits rise with its logarithm.
        let grade =
            rate.to_bits().saturating_sub(LEAST_RATE.to_bits()) >> (f32::MANTISSA_DIGITS - 2);
        grade.min(u32::from(EXTENT_GRADES) - 1) as u8
    }
}
