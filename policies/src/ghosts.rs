//! Pages that were evicted, in up to two lists by age.

use crate::index::PageIndex;
use crate::queues::Queues;
use crate::state::Parts;

pub(crate) struct Ghosts<'s> {
    index: PageIndex<'s>,
    queues: Queues<'s>,
}

impl<'s> Ghosts<'s> {
    pub(crate) const fn size(capacity: usize) -> usize {
        PageIndex::size(capacity) + Queues::size(capacity)
    }

    #[inline]
    pub(crate) fn open(parts: &mut Parts<'s>, capacity: usize) -> Self {
        Self { index: PageIndex::open(parts, capacity), queues: Queues::open(parts, capacity) }
    }

    #[inline]
    pub(crate) fn len(&self, queue: usize) -> u32 {
        self.queues.len(queue)
    }

    /// The ghost of `page`, and its list.
    #[inline]
    pub(crate) fn find(&self, page: u64) -> Option<(u32, usize)> {
        self.index.find(page).map(|ghost| (ghost, self.queues.home(ghost)))
    }

    #[inline]
    pub(crate) fn remove(&mut self, ghost: u32) {
        self.index.remove(ghost);
        self.queues.remove(ghost);
    }

    /// Removes the ghost of `page`, and gives its number, which stays its own until the next `add`.
    #[inline]
    pub(crate) fn take(&mut self, page: u64) -> Option<u32> {
        self.index.find(page).inspect(|&ghost| self.remove(ghost))
    }

    /// Removes the oldest ghost of `queue`, or else of the other list.
    #[inline]
    pub(crate) fn drop_oldest(&mut self, queue: usize) {
        if let Some(oldest) = self.queues.head(queue).or(self.queues.head(1 - queue)) {
            self.remove(oldest);
        }
    }

    /// Adds a ghost, in place of the oldest if there is no room. The capacity is not zero.
    #[inline]
    pub(crate) fn add(&mut self, queue: usize, page: u64) -> u32 {
        if self.index.is_full() {
            self.drop_oldest(if self.len(queue) > 0 { queue } else { 1 - queue });
        }
        let ghost = self.index.insert(page);
        self.queues.push(queue, ghost);
        ghost
    }
}
