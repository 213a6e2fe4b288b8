//! A page of the accounts relation, in 8-byte words: an entry for each worker, then a filling of one
//! repeated word, then the sum of the entries' amounts. A torn page breaks the filling or the sum.

use std::ops::Range;

use super::WORKERS;

const WORD: usize = size_of::<u64>();
const ENTRY: usize = 2 * WORD;

/// What one worker has done to one page.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Entry {
    pub amount: i64,
    /// The last of its operations that changed the page.
    pub operation: u64,
}

fn word(bytes: &[u8]) -> u64 {
    u64::from_ne_bytes(std::array::from_fn(|index| bytes[index]))
}

impl Entry {
    pub fn place(worker: usize) -> Range<usize> {
        worker * ENTRY..(worker + 1) * ENTRY
    }

    pub fn read(page: &[u8], worker: usize) -> Self {
        let bytes = &page[Self::place(worker)];
        Self { amount: word(bytes) as i64, operation: word(&bytes[WORD..]) }
    }

    pub fn write(self, place: &mut [u8]) {
        place[..WORD].copy_from_slice(&self.amount.to_ne_bytes());
        place[WORD..].copy_from_slice(&self.operation.to_ne_bytes());
    }
}

pub fn balance_place(page_size: usize) -> Range<usize> {
    page_size - WORD..page_size
}

pub fn filling_place(page_size: usize) -> Range<usize> {
    WORKERS * ENTRY..page_size - WORD
}

pub fn add_to_balance(place: &mut [u8], amount: i64) {
    place.copy_from_slice(&(word(place) as i64).wrapping_add(amount).to_ne_bytes());
}

pub fn fill(bytes: &mut [u8], stamp: u64) {
    bytes.chunks_exact_mut(WORD).for_each(|place| place.copy_from_slice(&stamp.to_ne_bytes()));
}

/// The word that `bytes` are filled with.
pub fn stamp(bytes: &[u8]) -> Result<u64, &'static str> {
    (bytes[WORD..] == bytes[..bytes.len() - WORD])
        .then(|| word(bytes))
        .ok_or("a page is half written")
}

/// The page's balance, without a look at its filling.
pub fn balance(page: &[u8]) -> Result<i64, &'static str> {
    let sum =
        (0..WORKERS).map(|worker| Entry::read(page, worker).amount).fold(0, i64::wrapping_add);
    (word(&page[balance_place(page.len())]) as i64 == sum)
        .then_some(sum)
        .ok_or("a page's balance is not the sum of its entries")
}

/// The page's balance, if all of the page is sound.
pub fn audit(page: &[u8]) -> Result<i64, &'static str> {
    stamp(&page[filling_place(page.len())]).and(balance(page))
}
