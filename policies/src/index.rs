//! A fixed number of records, each found by its page. All zeros is an empty index.

use crate::list::MaybeIndex;
use crate::state::{Parts, size_of_part};
use zerocopy::{FromBytes, IntoBytes, KnownLayout};

#[derive(FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
struct Spares {
    /// Records that were used and given back, chained by `next`.
    first: MaybeIndex,
    /// Records from here on were never used.
    fresh: u32,
}

/// Hands out record numbers, by which its user indexes arrays of its own.
pub(crate) struct PageIndex<'s> {
    spares: &'s mut Spares,
    buckets: &'s mut [MaybeIndex],
    pages: &'s mut [u64],
    next: &'s mut [MaybeIndex],
}

/// Up to two records a bucket, since the largest indexes set the size of every segment.
const fn buckets_for(records: usize) -> usize {
    records / 2 + 1
}

impl<'s> PageIndex<'s> {
    pub(crate) const fn size(records: usize) -> usize {
        size_of_part::<Spares>(1)
            + size_of_part::<MaybeIndex>(buckets_for(records))
            + size_of_part::<u64>(records)
            + size_of_part::<MaybeIndex>(records)
    }

    #[inline]
    pub(crate) fn open(parts: &mut Parts<'s>, records: usize) -> Self {
        let (spares, buckets) = (parts.one(), parts.slice(buckets_for(records)));
        Self { spares, buckets, pages: parts.slice(records), next: parts.slice(records) }
    }

    #[inline]
    fn bucket(&self, page: u64) -> usize {
        let hash = (page ^ page >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        ((hash * self.buckets.len() as u64) >> 32) as usize
    }

    #[inline]
    pub(crate) fn find(&self, page: u64) -> Option<u32> {
        core::iter::successors(self.buckets[self.bucket(page)].get(), |&record| {
            self.next[record as usize].get()
        })
        .find(|&record| self.pages[record as usize] == page)
    }

    pub(crate) fn is_full(&self) -> bool {
        self.spares.first.get().is_none() && self.spares.fresh as usize == self.pages.len()
    }

    /// Adds a record to an index that is not full. A page may have several.
    #[inline]
    pub(crate) fn insert(&mut self, page: u64) -> u32 {
        let record = self.spares.first.get().unwrap_or(self.spares.fresh);
        match self.spares.first.get() {
            Some(spare) => self.spares.first = self.next[spare as usize],
            None => self.spares.fresh += 1,
        }
        let bucket = self.bucket(page);
        self.pages[record as usize] = page;
        self.next[record as usize] =
            core::mem::replace(&mut self.buckets[bucket], MaybeIndex::new(Some(record)));
        record
    }

    #[inline]
    pub(crate) fn remove(&mut self, record: u32) {
        let (this, bucket) =
            (MaybeIndex::new(Some(record)), self.bucket(self.pages[record as usize]));
        let after = core::mem::replace(&mut self.next[record as usize], self.spares.first);
        self.spares.first = this;
        let mut link = &mut self.buckets[bucket];
        while let Some(before) = link.get().filter(|&before| before != record) {
            link = &mut self.next[before as usize];
        }
        *link = after;
    }
}
