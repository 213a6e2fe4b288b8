//! A fixed number of records, each found by its page. All zeros is an empty index.
//!
//! The largest indexes set the size of every segment, so a record keeps 32 bits of its page's hash
//! and not the page. About one search in a billion takes one page's history for another's.

use crate::list::MaybeIndex;
use crate::state::{Parts, size_of_part};
use zerocopy::{FromBytes, IntoBytes, KnownLayout};

/// In `next`: the chain ends, and the other bits are its bucket.
const END: u32 = 1 << 31;

#[derive(FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
struct Spares {
    /// Records that were used and given back: how many, and the first of their chain.
    count: u32,
    first: u32,
    /// Records from here on were never used.
    fresh: u32,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
struct Node {
    print: u32,
    next: u32,
}

/// Hands out record numbers, by which its user indexes arrays of its own.
pub(crate) struct PageIndex<'s> {
    spares: &'s mut Spares,
    buckets: &'s mut [MaybeIndex],
    nodes: &'s mut [Node],
}

const fn buckets_for(records: usize) -> usize {
    records / 3 + 1
}

impl<'s> PageIndex<'s> {
    pub(crate) const fn size(records: usize) -> usize {
        size_of_part::<Spares>(1)
            + size_of_part::<MaybeIndex>(buckets_for(records))
            + size_of_part::<Node>(records)
    }

    #[inline]
    pub(crate) fn open(parts: &mut Parts<'s>, records: usize) -> Self {
        Self {
            spares: parts.one(),
            buckets: parts.slice(buckets_for(records)),
            nodes: parts.slice(records),
        }
    }

    /// The page's bucket and fingerprint.
    #[inline]
    fn hash(&self, page: u64) -> (usize, u32) {
        let hash = (page ^ page >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        ((((hash >> 32) * self.buckets.len() as u64) >> 32) as usize, hash as u32)
    }

    #[inline]
    fn chain(&self, first: Option<u32>) -> impl Iterator<Item = u32> {
        core::iter::successors(first, |&record| {
            Some(self.nodes[record as usize].next).filter(|next| next & END == 0)
        })
    }

    #[inline]
    pub(crate) fn find(&self, page: u64) -> Option<u32> {
        let (bucket, print) = self.hash(page);
        self.chain(self.buckets[bucket].get())
            .find(|&record| self.nodes[record as usize].print == print)
    }

    pub(crate) fn is_full(&self) -> bool {
        self.spares.count == 0 && self.spares.fresh as usize == self.nodes.len()
    }

    /// Adds a record to an index that is not full. A page may have several.
    #[inline]
    pub(crate) fn insert(&mut self, page: u64) -> u32 {
        let Spares { count, first, fresh } = *self.spares;
        let record = if count == 0 { fresh } else { first };
        *self.spares = match count {
            0 => Spares { count, first, fresh: fresh + 1 },
            _ => Spares { count: count - 1, first: self.nodes[first as usize].next, fresh },
        };
        let (bucket, print) = self.hash(page);
        let next = self.buckets[bucket].get().unwrap_or(END | bucket as u32);
        self.nodes[record as usize] = Node { print, next };
        self.buckets[bucket] = MaybeIndex::new(Some(record));
        record
    }

    #[inline]
    pub(crate) fn remove(&mut self, record: u32) {
        let last = self.chain(Some(record)).last().unwrap_or(record);
        let (bucket, after) =
            ((self.nodes[last as usize].next & !END) as usize, self.nodes[record as usize].next);
        let before =
            self.chain(self.buckets[bucket].get()).take_while(|&other| other != record).last();
        match before {
            Some(before) => self.nodes[before as usize].next = after,
            None => {
                self.buckets[bucket] = MaybeIndex::new(Some(after).filter(|after| after & END == 0))
            }
        }
        self.nodes[record as usize].next = core::mem::replace(&mut self.spares.first, record);
        self.spares.count += 1;
    }
}
