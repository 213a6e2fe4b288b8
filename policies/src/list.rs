//! Doubly linked lists over an array of links. All zeros is an empty list.

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

/// An index or nothing, with nothing stored as zero.
#[derive(Clone, Copy, Default, PartialEq, Eq, FromBytes, IntoBytes, KnownLayout)]
#[repr(transparent)]
pub(crate) struct MaybeIndex(u32);

impl MaybeIndex {
    #[inline]
    pub(crate) fn new(index: Option<u32>) -> Self {
        Self(index.map_or(0, |index| index + 1))
    }

    #[inline]
    pub(crate) fn get(self) -> Option<u32> {
        self.0.checked_sub(1)
    }
}

/// A node's neighbours.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
pub(crate) struct Link {
    prev: MaybeIndex,
    next: MaybeIndex,
}

impl Link {
    /// The neighbour towards the tail.
    #[inline]
    pub(crate) fn next(&self) -> Option<u32> {
        self.next.get()
    }

    /// The neighbour towards the head.
    #[inline]
    pub(crate) fn prev(&self) -> Option<u32> {
        self.prev.get()
    }
}

/// A list whose head is its oldest node.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
pub(crate) struct List {
    head: MaybeIndex,
    tail: MaybeIndex,
    len: u32,
}

impl List {
    #[inline]
    pub(crate) fn head(&self) -> Option<u32> {
        self.head.get()
    }

    #[inline]
    pub(crate) fn tail(&self) -> Option<u32> {
        self.tail.get()
    }

    #[inline]
    pub(crate) fn len(&self) -> u32 {
        self.len
    }

    #[inline]
    pub(crate) fn push_tail(&mut self, links: &mut [Link], node: u32) {
        let new = MaybeIndex::new(Some(node));
        links[node as usize] = Link { prev: self.tail, next: MaybeIndex::default() };
        match self.tail.get() {
            Some(tail) => links[tail as usize].next = new,
            None => self.head = new,
        }
        self.tail = new;
        self.len += 1;
    }

    pub(crate) fn push_head(&mut self, links: &mut [Link], node: u32) {
        let new = MaybeIndex::new(Some(node));
        links[node as usize] = Link { prev: MaybeIndex::default(), next: self.head };
        match self.head.get() {
            Some(head) => links[head as usize].prev = new,
            None => self.tail = new,
        }
        self.head = new;
        self.len += 1;
    }

    #[inline]
    pub(crate) fn remove(&mut self, links: &mut [Link], node: u32) {
        let Link { prev, next } = links[node as usize];
        match prev.get() {
            Some(prev) => links[prev as usize].next = next,
            None => self.head = next,
        }
        match next.get() {
            Some(next) => links[next as usize].prev = prev,
            None => self.tail = prev,
        }
        self.len -= 1;
    }
}
