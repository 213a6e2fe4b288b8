//! Two lists over one set of nodes, each node in at most one. Most policies are built on this.

use crate::list::{Link, List};
use crate::policy::Frames;
use crate::state::{Parts, size_of_part};

/// The head of each list is its oldest node.
pub(crate) struct Queues<'s> {
    lists: &'s mut [List],
    links: &'s mut [Link],
    /// The list that each node is in, or was in last.
    homes: &'s mut [u8],
}

impl<'s> Queues<'s> {
    pub(crate) const fn size(nodes: usize) -> usize {
        size_of_part::<List>(2) + size_of_part::<Link>(nodes) + size_of_part::<u8>(nodes)
    }

    #[inline]
    pub(crate) fn open(parts: &mut Parts<'s>, nodes: usize) -> Self {
        Self { lists: parts.slice(2), links: parts.slice(nodes), homes: parts.slice(nodes) }
    }

    #[inline]
    pub(crate) fn len(&self, queue: usize) -> u32 {
        self.lists[queue].len()
    }

    #[inline]
    pub(crate) fn head(&self, queue: usize) -> Option<u32> {
        self.lists[queue].head()
    }

    #[inline]
    pub(crate) fn home(&self, node: u32) -> usize {
        self.homes[node as usize].into()
    }

    /// From the head.
    #[inline]
    pub(crate) fn iter(&self, queue: usize) -> impl Iterator<Item = u32> {
        core::iter::successors(self.head(queue), |&node| self.links[node as usize].next())
    }

    /// From the tail.
    #[inline]
    pub(crate) fn newest_first(&self, queue: usize) -> impl Iterator<Item = u32> {
        core::iter::successors(self.lists[queue].tail(), |&node| self.links[node as usize].prev())
    }

    /// All of `first` from its head, then all of the other.
    #[inline]
    pub(crate) fn both(&self, first: usize) -> impl Iterator<Item = u32> {
        self.iter(first).chain(self.iter(1 - first))
    }

    #[inline]
    pub(crate) fn push(&mut self, queue: usize, node: u32) {
        self.homes[node as usize] = queue as u8;
        self.lists[queue].push_tail(self.links, node);
    }

    /// Adds a node as the oldest.
    pub(crate) fn push_head(&mut self, queue: usize, node: u32) {
        self.homes[node as usize] = queue as u8;
        self.lists[queue].push_head(self.links, node);
    }

    #[inline]
    pub(crate) fn remove(&mut self, node: u32) {
        self.lists[self.home(node)].remove(self.links, node);
    }

    /// Makes a node the newest of `queue`.
    #[inline]
    pub(crate) fn requeue(&mut self, queue: usize, node: u32) {
        self.remove(node);
        self.push(queue, node);
    }

    /// Claims and removes the oldest unpinned frame of `first`, or else of the other list.
    #[inline]
    pub(crate) fn take_oldest(&mut self, first: usize, frames: &mut impl Frames) -> Option<u32> {
        let victim = self.both(first).find(|&frame| frames.claim(frame))?;
        self.remove(victim);
        Some(victim)
    }
}
