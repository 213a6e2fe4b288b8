//! The blocks that a stream has taken from its caller and not yet given back.

use std::collections::VecDeque;

/// The next block of a stream.
#[derive(Clone, Copy, Debug)]
pub struct Wanted {
    /// Its number.
    pub block: u32,
    pub(super) was_loaded: bool,
}

/// It holds no page, so the caller may take its time between two blocks.
#[derive(Debug, Default)]
pub struct Window(VecDeque<Wanted>);

impl Window {
    /// The next block. If the window is empty, it takes one of `blocks`, and then as many in all as
    /// `size` says for that one. `load` gets those in order, and says which it has loaded.
    #[inline]
    pub fn advance(
        &mut self,
        blocks: &mut impl Iterator<Item = u32>,
        size: impl FnOnce(u32) -> usize,
        load: impl FnOnce(&[u32]) -> Vec<u32>,
    ) -> Option<Wanted> {
        if self.0.is_empty() {
            let first = blocks.next()?;
            match size(first) {
                0 | 1 => return Some(Wanted { block: first, was_loaded: false }),
                size => self.fill([first].into_iter().chain(blocks).take(size).collect(), load),
            }
        }
        self.0.pop_front()
    }

    fn fill(&mut self, blocks: Vec<u32>, load: impl FnOnce(&[u32]) -> Vec<u32>) {
        let mut sorted = blocks.clone();
        sorted.sort_unstable();
        sorted.dedup();
        let loaded = load(&sorted);
        if loaded == blocks {
            return self
                .0
                .extend(blocks.into_iter().map(|block| Wanted { block, was_loaded: true }));
        }
        // Of a block that comes twice, the second is a hit.
        let mut are_unused = vec![true; loaded.len()];
        self.0.extend(blocks.into_iter().map(|block| {
            let place = loaded.binary_search(&block);
            let was_loaded = place.is_ok_and(|place| std::mem::take(&mut are_unused[place]));
            Wanted { block, was_loaded }
        }));
    }
}
