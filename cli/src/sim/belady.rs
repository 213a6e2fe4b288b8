//! Belady's optimum (IBM Systems Journal, 1966): evict the page that is wanted again last.

use std::collections::BinaryHeap;

const NEVER: u32 = u32::MAX;

/// For each request of a trace, when its page is wanted next.
#[derive(Default)]
pub struct Future {
    next: Vec<u32>,
    /// By block number: the latest request so far.
    latest: Vec<u32>,
}

impl Future {
    pub fn feed(&mut self, blocks: &[u32]) -> Result<(), String> {
        let is_too_long = self.next.len() + blocks.len() >= NEVER as usize;
        if is_too_long || self.next.try_reserve(blocks.len()).is_err() {
            return Err("it is too long for belady; leave that out of --policy".to_owned());
        }
        for &block in blocks {
            let now = self.next.len() as u32;
            self.next.push(NEVER);
            match self.latest.get_mut(block as usize) {
                Some(latest) => self.next[std::mem::replace(latest, now) as usize] = now,
                None => self.latest.push(now),
            }
        }
        Ok(())
    }

    pub fn misses(&self, size: u32) -> u64 {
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
