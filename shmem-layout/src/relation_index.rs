//! Finds entries of the relation table by a key. The table's lock guards it.
//!
//! An entry stays listed until it gets another key, so the finder checks that it is still in use.

use crate::atomic::AtomicU32;
use crate::atomic::Ordering::Relaxed;

/// A hash table with a chain for each bucket. A link is an entry's index plus one.
#[derive(Clone, Copy)]
pub struct RelationIndex<'s> {
    buckets: &'s [AtomicU32],
    next: &'s [AtomicU32],
    /// Zero for an entry that was never listed. They are the truth, and the rest can be rebuilt.
    keys: &'s [AtomicU32],
}

fn spread(key: u64) -> u32 {
    ((key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32).max(1)
}

impl<'s> RelationIndex<'s> {
    pub(crate) const WORDS_PER_ENTRY: usize = 3;

    pub(crate) fn new(words: &'s [AtomicU32]) -> Self {
        let (buckets, rest) = words.split_at(words.len() / Self::WORDS_PER_ENTRY);
        let (next, keys) = rest.split_at(buckets.len());
        Self { buckets, next, keys }
    }

    fn bucket(&self, key: u32) -> &'s AtomicU32 {
        &self.buckets[((u64::from(key) * self.buckets.len() as u64) >> 32) as usize]
    }

    /// Each link in the chain of `key`, with the entry that it leads to.
    fn chain(self, key: u32) -> impl Iterator<Item = (&'s AtomicU32, usize)> + Clone + use<'s> {
        let follow =
            |link: &'s AtomicU32| Some((link, link.load(Relaxed).checked_sub(1)? as usize));
        core::iter::successors(follow(self.bucket(key)), move |&(_, entry)| {
            follow(&self.next[entry])
        })
    }

    /// The entries that may have `key`.
    pub fn find(self, key: u64) -> impl Iterator<Item = usize> + Clone + use<'s> {
        let key = spread(key);
        self.chain(key)
            .map(|(_, entry)| entry)
            .filter(move |&it| self.keys[it].load(Relaxed) == key)
    }

    /// Lists `entry` under `key` alone.
    pub fn list(&self, entry: usize, key: u64) {
        let old = self.keys[entry].swap(spread(key), Relaxed);
        if let Some((link, _)) = self.chain(old).find(|&(_, listed)| listed == entry) {
            link.store(self.next[entry].load(Relaxed), Relaxed);
        }
        self.link(entry);
    }

    fn link(&self, entry: usize) {
        let bucket = self.bucket(self.keys[entry].load(Relaxed));
        self.next[entry].store(bucket.swap(entry as u32 + 1, Relaxed), Relaxed);
    }

    /// For the next holder of the lock after a death.
    pub fn rebuild(&self) {
        self.buckets.iter().for_each(|bucket| bucket.store(0, Relaxed));
        let listed = (0..self.keys.len()).filter(|&entry| self.keys[entry].load(Relaxed) != 0);
        listed.for_each(|entry| self.link(entry));
    }
}
