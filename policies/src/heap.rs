//! A binary min-heap of record numbers, from which any record can be taken. Its user keeps the keys.

use crate::state::{Parts, size_of_part};

pub(crate) struct Heap<'s> {
    len: &'s mut u32,
    records: &'s mut [u32],
}

/// What a heap needs to know of the records. Heaps whose records differ may share one.
pub(crate) trait Keyed {
    fn key(&self, record: u32) -> u32;
    fn place(&self, record: u32) -> u32;
    fn set_place(&mut self, record: u32, place: u32);
}

impl<'s> Heap<'s> {
    pub(crate) const fn size(capacity: usize) -> usize {
        size_of_part::<u32>(1) + size_of_part::<u32>(capacity)
    }

    #[inline]
    pub(crate) fn open(parts: &mut Parts<'s>, capacity: usize) -> Self {
        Self { len: parts.one(), records: parts.slice(capacity) }
    }

    pub(crate) fn len(&self) -> u32 {
        *self.len
    }

    pub(crate) fn least(&self) -> Option<u32> {
        self.records[..*self.len as usize].first().copied()
    }

    pub(crate) fn push(&mut self, record: u32, keys: &mut impl Keyed) {
        *self.len += 1;
        self.settle(record, *self.len as usize - 1, keys);
    }

    pub(crate) fn remove(&mut self, record: u32, keys: &mut impl Keyed) {
        *self.len -= 1;
        let last = self.records[*self.len as usize];
        if last != record {
            self.settle(last, keys.place(record) as usize, keys);
        }
    }

    /// Restores the order after the key of `record` has changed.
    pub(crate) fn update(&mut self, record: u32, keys: &mut impl Keyed) {
        self.settle(record, keys.place(record) as usize, keys);
    }

    /// Puts `record` where it belongs, starting from the vacant `place`.
    fn settle(&mut self, record: u32, mut place: usize, keys: &mut impl Keyed) {
        let (records, key) = (&mut self.records[..*self.len as usize], keys.key(record));
        loop {
            let parent = place
                .checked_sub(1)
                .map(|before| before / 2)
                .filter(|&parent| keys.key(records[parent]) > key);
            let child = || {
                let least = (2 * place + 1..records.len())
                    .take(2)
                    .min_by_key(|&child| keys.key(records[child]));
                least.filter(|&child| keys.key(records[child]) < key)
            };
            let Some(other) = parent.or_else(child) else { break };
            records[place] = records[other];
            keys.set_place(records[place], place as u32);
            place = other;
        }
        records[place] = record;
        keys.set_place(record, place as u32);
    }
}
