//! Sequential runs among the recent misses, and the heat of extents.

use std::collections::BTreeMap;

use super::Page;
use super::ghosts::{hash, place};

#[derive(Default)]
pub struct Neighbours {
    size: usize,
    /// By the page's lowest byte: the page, when it missed, and the length of the run before it.
    misses: BTreeMap<u8, (Page, u64, u64)>,
    /// Each extent's heat, and when that was.
    extents: BTreeMap<usize, (f32, u64)>,
}

impl Neighbours {
    pub fn new(size: usize) -> Self {
        Self { size, ..Self::default() }
    }

    pub fn miss(&mut self, page: Page, now: u64) -> usize {
        let previous = page.wrapping_sub(1);
        // The policy's table starts with zeros.
        let (before, when, run) = self.misses.get(&(previous as u8)).copied().unwrap_or_default();
        let run = if before == previous && now - when < 64 { run + 1 } else { 0 };
        self.misses.insert(page as u8, (page, now, run));
        [1, 4, 64].partition_point(|&least| least <= run)
    }

    pub fn touch(&mut self, page: Page, now: u64) -> usize {
        let (size, window) = (self.size as f32, 1024.0 * self.size.div_ceil(16) as f32);
        let (heat, when) =
            self.extents.entry(place(hash(page >> 6), 1024 + self.size / 4)).or_default();
        (*heat, *when) = (*heat * window / (window + (now - *when) as f32) + 1.0, now);
        let rate = *heat * size / window.min(now as f32 + size);
        let edge =
            |grade: i32| 0.25 * 2_f32.powi(grade / 2) * if grade % 2 == 0 { 1.0 } else { 1.5 };
        (1..=20).filter(|&grade| rate >= edge(grade)).count()
    }
}
