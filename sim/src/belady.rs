//! Belady's optimum (IBM Systems Journal, 1966): evict the page that is wanted again last.

use std::collections::BinaryHeap;

use crate::Error;

const NEVER: u32 = u32::MAX;

/// The fewest misses that any policy could have, by Belady's rule. It keeps four bytes for each
/// request.
#[derive(Default)]
pub struct Optimum {
    /// For each request, when its page is wanted next.
    next: Vec<u32>,
    /// By block number: the latest request so far.
    latest: Vec<u32>,
}

impl Optimum {
    /// Adds the next requests of the trace, as [`Simulation::feed`](crate::Simulation::feed) does.
    pub fn feed(&mut self, blocks: &[u32]) -> Result<(), Error> {
        let is_too_long = self.next.len() + blocks.len() >= NEVER as usize;
        if is_too_long || self.next.try_reserve(blocks.len()).is_err() {
            return Err(Error::new("it is too long for belady; leave that out of --policy"));
        }
        let pages = blocks.iter().max().map_or(0, |&block| block as usize + 1);
        self.latest.resize(pages.max(self.latest.len()), NEVER);
        for &block in blocks {
            let now = self.next.len() as u32;
            self.next.push(NEVER);
            match std::mem::replace(&mut self.latest[block as usize], now) {
                NEVER => {}
                previous => self.next[previous as usize] = now,
            }
        }
        Ok(())
    }

    /// The misses so far in a pool of `size` frames.
    pub fn misses(&self, size: u32) -> u64 {
        if size == 0 {
            return self.next.len() as u64;
        }
        let place = |time: u32| (time as usize / 64, 1u64 << (time % 64));
        // A resident page is known by the time of its next request, which will be a hit.
        let mut hits = vec![0u64; self.next.len().div_ceil(64)];
        let mut wanted = BinaryHeap::new();
        // Frames that are empty, or whose page is never wanted again.
        let mut spare = size;
        let mut misses = 0;
        for (now, &next) in (0..).zip(&self.next) {
            let (word, bit) = place(now);
            if hits[word] & bit == 0 {
                misses += 1;
                if spare > 0 {
                    spare -= 1;
                } else if let Some((word, bit)) = wanted.pop().map(place) {
                    hits[word] &= !bit;
                }
            }
            if next == NEVER {
                spare += 1;
            } else {
                let (word, bit) = place(next);
                hits[word] |= bit;
                wanted.push(next);
            }
            // Times that have passed sink to the bottom, and are cleared out in bulk.
            if wanted.len() > 2 * size as usize {
                wanted.retain(|&time| time > now);
            }
        }
        misses
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_may_come_in_any_order() {
        // The reference string of Silberschatz's "Operating System Concepts".
        let mut optimum = Optimum::default();
        optimum.feed(&[7, 0, 1, 2, 0, 3, 0, 4, 2, 3]).unwrap();
        optimum.feed(&[0, 3, 2, 1, 2, 0, 1, 7, 0, 1]).unwrap();
        assert_eq!([0, 3, 6].map(|size| optimum.misses(size)), [20, 9, 6]);
    }
}
