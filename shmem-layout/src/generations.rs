//! Counters for groups of keys. A key that includes one is out of reach once that has moved on.

use crate::atomic::AtomicU64;
use crate::atomic::Ordering::SeqCst;

/// Entries that a group may take, from the one that it hashes to on.
const REACH: usize = 32;

#[repr(C)]
pub struct GenerationEntry {
    /// The hash of the group that has taken it, for good. Zero if none has.
    group: AtomicU64,
    own: AtomicU64,
    /// For the groups that hash here, and have found no free entry.
    shared: AtomicU64,
}

/// A group takes an entry when it is first advanced, so that it does not disturb the others.
#[derive(Clone, Copy)]
pub struct Generations<'s>(pub(crate) &'s [GenerationEntry]);

impl Generations<'_> {
    #[inline]
    fn near(&self, group: u64) -> impl Iterator<Item = &GenerationEntry> {
        (0..REACH).map(move |step| &self.0[((group >> 1) as usize + step) % self.0.len()])
    }

    /// That of the group with this hash.
    #[inline]
    pub fn of(&self, group: u64) -> u64 {
        let taken = self.near(group).map(|it| (it.group.load(SeqCst), it));
        let own = taken.take_while(|it| it.0 != 0).find(|it| it.0 == group | 1);
        let shared = self.near(group).next().map_or(0, |home| home.shared.load(SeqCst));
        shared + own.map_or(0, |(_, entry)| entry.own.load(SeqCst))
    }

    /// Raises it.
    pub fn advance(&self, group: u64) {
        let is_own = |it: &&GenerationEntry| {
            it.group
                .compare_exchange(0, group | 1, SeqCst, SeqCst)
                .err()
                .is_none_or(|it| it == group | 1)
        };
        let own = self.near(group).find(is_own).map(|entry| &entry.own);
        own.or(self.near(group).next().map(|home| &home.shared)).map(|it| it.fetch_add(1, SeqCst));
    }
}
