//! Finds the frame of lowest rank in constant time. Frames come in groups, and each group is listed
//! under the lowest rank in it.

use core::{array, iter};

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

use crate::list::{Link, List};
use crate::policy::Frames;
use crate::state::{Parts, prefetch, size_of_part};

/// A frame's worth on a logarithmic scale.
pub(super) type Rank = u16;

/// Frames in a group.
pub(super) const GROUP: usize = 16;
pub(super) const COLDEST: Rank = 0;
pub(super) const WARMEST: Rank = UNRANKED - 1;
/// Not a candidate: free, or passed over until the hand comes by again.
pub(super) const UNRANKED: Rank = RANKS as Rank - 1;
const RANKS: usize = 1024;

/// A frame's rank and then its place in its group, so that one minimum finds both. It is signed because
/// the oldest processors have a minimum of vectors only for such numbers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, FromBytes, IntoBytes, KnownLayout)]
#[repr(transparent)]
struct Entry(i16);

impl Entry {
    #[inline]
    fn new(rank: Rank, place: usize) -> Self {
        Self((usize::from(rank) * GROUP + place) as i16)
    }

    #[inline]
    fn rank(self) -> Rank {
        self.0.cast_unsigned() / GROUP as u16
    }

    #[inline]
    fn frame_in(self, group: usize) -> u32 {
        (group * GROUP + usize::from(self.0.cast_unsigned()) % GROUP) as u32
    }
}

pub(super) struct Ranking<'s> {
    /// A bit for each list that is not empty.
    occupied: &'s mut [u64; RANKS / 64],
    /// The group listed last is at the head. A group with no ranked frame is in no list.
    lists: &'s mut [List; RANKS],
    links: &'s mut [Link],
    /// The least of each group's entries.
    lowest: &'s mut [Entry],
    entries: &'s mut [[Entry; GROUP]],
}

impl<'s> Ranking<'s> {
    pub(super) fn state_size(frames: u32) -> usize {
        let groups = (frames as usize).div_ceil(GROUP);
        size_of_part::<u64>(RANKS / 64)
            + size_of_part::<List>(RANKS)
            + size_of_part::<Link>(groups)
            + size_of_part::<Entry>(groups)
            + size_of_part::<[Entry; GROUP]>(groups)
    }

    #[inline]
    pub(super) fn open(parts: &mut Parts<'s>, frames: u32) -> Self {
        let groups = (frames as usize).div_ceil(GROUP);
        Self {
            occupied: parts.one(),
            lists: parts.one(),
            links: parts.slice(groups),
            lowest: parts.slice(groups),
            entries: parts.slice(groups),
        }
    }

    pub(super) fn init(&mut self) {
        self.lowest.fill(Entry::new(UNRANKED, 0));
        self.entries.fill(array::from_fn(|place| Entry::new(UNRANKED, place)));
    }

    #[inline]
    pub(super) fn groups(&self) -> usize {
        self.entries.len()
    }

    /// For a `set`.
    #[inline]
    pub(super) fn prefetch(&self, frame: u32, frames: &impl Frames) {
        prefetch(&self.entries[frame as usize / GROUP], frames);
        prefetch(&self.links[frame as usize / GROUP], frames);
    }

    #[inline]
    pub(super) fn set(&mut self, frame: u32, rank: Rank) {
        self.set_in_group(frame as usize / GROUP, iter::once((frame as usize % GROUP, rank)));
    }

    /// Gives these places their ranks.
    #[inline]
    pub(super) fn set_in_group(
        &mut self,
        group: usize,
        ranks: impl Iterator<Item = (usize, Rank)>,
    ) {
        let entries = &mut self.entries[group];
        ranks.for_each(|(place, rank)| entries[place] = Entry::new(rank, place));
        let lowest = Entry(entries.iter().fold(i16::MAX, |least, it| least.min(it.0)));
        let old = core::mem::replace(&mut self.lowest[group], lowest);
        if old.rank() != lowest.rank() {
            self.relist(group, old.rank(), lowest.rank());
        }
    }

    fn relist(&mut self, group: usize, old: Rank, new: Rank) {
        if old != UNRANKED {
            let old = usize::from(old);
            self.lists[old].remove(self.links, group as u32);
            if self.lists[old].head().is_none() {
                self.occupied[old / 64] &= !(1 << (old % 64));
            }
        }
        if new != UNRANKED {
            let new = usize::from(new);
            self.lists[new].push_head(self.links, group as u32);
            self.occupied[new / 64] |= 1 << (new % 64);
        }
    }

    /// The frame of lowest rank, with its rank.
    #[inline]
    pub(super) fn lowest(&self) -> Option<(u32, Rank)> {
        let word = self.occupied.iter().position(|&bits| bits != 0)?;
        let rank = word * 64 + self.occupied[word].trailing_zeros() as usize;
        let group = self.lists[rank].head()? as usize;
        Some((self.lowest[group].frame_in(group), rank as Rank))
    }

    /// The `count` frames of lowest rank, roughly in order. They lie in the first `count` groups.
    pub(super) fn lowest_frames(&self, count: usize) -> impl Iterator<Item = u32> {
        let cutoff = self.cutoff(count);
        let below = (COLDEST..cutoff).flat_map(|rank| self.groups_under(rank));
        let up_to = (COLDEST..=cutoff).flat_map(|rank| self.groups_under(rank));
        let frames = |group| self.frames_by_rank(group);
        (below.flat_map(frames).filter(move |&(rank, _)| rank < cutoff))
            .chain(up_to.flat_map(frames).filter(move |&(rank, _)| rank == cutoff))
            .map(|(_, frame)| frame)
            .take(count)
    }

    /// The lowest rank that has `count` frames at or below it.
    fn cutoff(&self, count: usize) -> Rank {
        let mut frames_at = [0; RANKS];
        let mut colder = 0;
        for rank in COLDEST..WARMEST {
            for group in self.groups_under(rank).take(count - colder) {
                self.entries[group].iter().for_each(|own| frames_at[usize::from(own.rank())] += 1);
            }
            colder += frames_at[usize::from(rank)];
            if colder >= count {
                return rank;
            }
        }
        WARMEST
    }

    fn groups_under(&self, rank: Rank) -> impl Iterator<Item = usize> {
        let first = self.lists[usize::from(rank)].head();
        iter::successors(first, |&group| self.links[group as usize].next())
            .map(|group| group as usize)
    }

    fn frames_by_rank(&self, group: usize) -> [(Rank, u32); GROUP] {
        let mut entries = self.entries[group];
        entries.sort_unstable();
        entries.map(|entry| (entry.rank(), entry.frame_in(group)))
    }
}
