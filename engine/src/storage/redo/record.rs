//! A record of the log: a header, and then changes. Numbers are little-endian.

use crate::storage::directory::file_states::FileState;
use crate::storage::directory::sums_file::page_sum;
use pagepool_shmem::{LogState, RelationId, Segment, Tag};
use std::iter;
use std::ops::Range;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub(super) const HEADER_BYTES: usize = size_of::<Header>();

#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
pub(super) struct Header {
    /// Its own, so that what is left in a recycled file is not taken for a record.
    pub(super) position: U64,
    /// How far the log was on disk when it was added.
    pub(super) flushed: U64,
    /// Of the changes.
    pub(super) length: U32,
    checksum: U32,
}

impl Header {
    fn expected_checksum(&self, of_changes: u32, token: u64) -> u32 {
        let fields = &self.as_bytes()[..HEADER_BYTES - size_of::<U32>()];
        crc32c::crc32c_append(crc32c::crc32c_append(of_changes, fields), &token.to_le_bytes())
    }

    pub(super) fn vouches_for(&self, changes: &[u8], token: u64) -> bool {
        self.checksum == self.expected_checksum(crc32c::crc32c(changes), token)
    }
}

/// Begins each change. It is no larger than the room that the undo log keeps for each page.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
struct Subject {
    relation: U64,
    block: U32,
    /// The page's new checksum.
    sum: U32,
    /// How many pieces follow, or one of the values below, which a length follows.
    pieces: U32,
}

const GROW: u32 = u32::MAX;
const TRUNCATE: u32 = u32::MAX - 1;
/// `block` counts the pairs of a block and a checksum that follow its length.
const BASE: u32 = u32::MAX - 2;

/// The bytes follow it.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
struct Piece {
    offset: U32,
    length: U32,
}

/// What happened to one relation.
pub(crate) enum Change<'r> {
    /// Each piece is an offset in the page, and the new bytes there.
    Page {
        block: u32,
        sum: u32,
        pieces: Vec<(usize, &'r [u8])>,
    },
    Grow {
        length: u64,
    },
    /// `sum` is that of the page in which the relation now ends.
    Truncate {
        length: u64,
        sum: u32,
    },
    /// The file is synced and in this state, so no earlier record applies to it.
    Base(FileState),
}

/// Each change of a record, with the number of its relation. `None` stands for one that is malformed.
pub(super) fn changes(mut rest: &[u8]) -> impl Iterator<Item = Option<(u64, Change<'_>)>> {
    fn take<T: FromBytes>(rest: &mut &[u8]) -> Option<T> {
        T::read_from_prefix(rest).ok().map(|(value, later)| (value, *rest = later).0)
    }
    fn change<'r>(rest: &mut &'r [u8]) -> Option<(u64, Change<'r>)> {
        let Subject { relation, block, sum, pieces } = take(rest)?;
        let change = match pieces.get() {
            GROW => Change::Grow { length: take::<U64>(rest)?.get() },
            TRUNCATE => Change::Truncate { length: take::<U64>(rest)?.get(), sum: sum.get() },
            BASE => {
                let length = take::<U64>(rest)?.get();
                let pages = (0..block.get())
                    .map(|_| take::<[U32; 2]>(rest).map(|it| (it[0].get(), it[1].get())));
                Change::Base(FileState { length, pages: pages.collect::<Option<_>>()? })
            }
            count => {
                let pieces = (0..count).map(|_| {
                    let Piece { offset, length } = take(rest)?;
                    Some((offset.get() as usize, rest.split_off(..length.get() as usize)?))
                });
                Change::Page {
                    block: block.get(),
                    sum: sum.get(),
                    pieces: pieces.collect::<Option<_>>()?,
                }
            }
        };
        Some((relation.get(), change))
    }
    iter::from_fn(move || (!rest.is_empty()).then(|| change(&mut rest)))
}

enum Effect {
    Page(u32, u32),
    Grow(u64),
    Truncate(u64),
    Base(FileState),
}

/// A record that is being put together.
pub(crate) struct RecordBuilder<'s> {
    segment: &'s Segment<'s>,
    /// The relation of each change, and what the change does to its state.
    effects: Vec<(RelationId, Effect)>,
    bytes: Vec<u8>,
    checksum_of_changes: u32,
}

fn encode(bytes: &mut Vec<u8>, relation: u64, change: &Change<'_>) {
    let (block, sum, pieces) = match *change {
        Change::Page { block, sum, ref pieces } => (block, sum, pieces.len() as u32),
        Change::Grow { .. } => (0, 0, GROW),
        Change::Truncate { sum, .. } => (0, sum, TRUNCATE),
        Change::Base(ref state) => (state.pages.len() as u32, 0, BASE),
    };
    let subject = Subject {
        relation: relation.into(),
        block: block.into(),
        sum: sum.into(),
        pieces: pieces.into(),
    };
    bytes.extend(subject.as_bytes());
    match change {
        Change::Page { pieces, .. } => {
            for &(offset, piece) in pieces {
                let (offset, length) = ((offset as u32).into(), (piece.len() as u32).into());
                bytes.extend(Piece { offset, length }.as_bytes());
                bytes.extend(piece);
            }
        }
        Change::Grow { length } | Change::Truncate { length, .. } => {
            bytes.extend(length.to_le_bytes())
        }
        Change::Base(FileState { length, pages }) => {
            bytes.extend(length.to_le_bytes());
            bytes.extend(
                pages.iter().flat_map(|&(block, sum)| [block, sum]).flat_map(u32::to_le_bytes),
            );
        }
    }
}

impl<'s> RecordBuilder<'s> {
    pub(crate) fn new(segment: &'s Segment<'s>) -> Self {
        Self { segment, effects: Vec::new(), bytes: vec![0; HEADER_BYTES], checksum_of_changes: 0 }
    }

    fn log_of(&self, id: RelationId) -> &'s LogState {
        self.segment.relations[id.index()].log()
    }

    pub(crate) fn add(&mut self, id: RelationId, change: &Change<'_>) {
        let (start, number) = (self.bytes.len(), self.log_of(id).number().unwrap_or(0));
        encode(&mut self.bytes, number, change);
        self.checksum_of_changes =
            crc32c::crc32c_append(self.checksum_of_changes, &self.bytes[start..]);
        let effect = match *change {
            Change::Page { block, sum, .. } => Effect::Page(block, sum),
            Change::Grow { length } => Effect::Grow(length),
            Change::Truncate { length, .. } => Effect::Truncate(length),
            Change::Base(ref state) => Effect::Base(state.clone()),
        };
        self.effects.push((id, effect));
    }

    /// Adds the parts of `page` that differ from `saved`, which are offsets with their old bytes.
    pub(crate) fn add_page<'o>(
        &mut self,
        tag: Tag,
        page: &[u8],
        saved: impl Iterator<Item = (usize, &'o [u8])>,
    ) {
        // An unchanged stretch of this size pays for the header of the piece after it.
        const STEP: usize = size_of::<Piece>();
        let mut ranges = Vec::<Range<usize>>::new();
        for (offset, old) in saved {
            let steps = (offset..).step_by(STEP).zip(old.chunks(STEP));
            let changed = steps.filter(|&(at, old)| page[at..][..old.len()] != *old);
            ranges.extend(changed.map(|(at, old)| at..at + old.len()));
        }
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            kept.end = if touches { kept.end.max(next.end) } else { kept.end };
            touches
        });
        let pieces = Vec::from_iter(ranges.into_iter().map(|range| (range.start, &page[range])));
        if !pieces.is_empty() {
            self.add(
                tag.relation(),
                &Change::Page { block: tag.block(), sum: page_sum(page), pieces },
            );
        }
    }

    pub(crate) fn has_changes(&self) -> bool {
        self.bytes.len() > HEADER_BYTES
    }

    /// A relation that needs a base record before this one.
    pub(super) fn lacks_base(&self) -> Option<RelationId> {
        let mut changed = self.effects.iter().filter(|it| !matches!(it.1, Effect::Base(_)));
        changed.find(|it| !self.log_of(it.0).has_base()).map(|it| it.0)
    }

    pub(super) fn size(&self) -> u64 {
        self.bytes.len() as u64
    }

    /// For the holder of the insert lock, before the commit: forgets what the record makes untrue, in case
    /// of a death.
    pub(super) fn forget_states(&self) {
        for (id, effect) in &self.effects {
            let log = self.log_of(*id);
            match *effect {
                Effect::Page(block, _) => log.forget_pages(block..=block),
                Effect::Truncate(length) => {
                    log.forget_pages((length / self.segment.page_size() as u64) as u32..=u32::MAX);
                    log.set_least_length(0);
                }
                Effect::Base(_) => log.forget_base(),
                Effect::Grow(_) => {}
            }
        }
    }

    /// For the same holder, after the commit.
    pub(super) fn note_states(&self) {
        for (id, effect) in &self.effects {
            let log = self.log_of(*id);
            match *effect {
                Effect::Page(block, sum) => log.note_page(block, sum),
                Effect::Grow(length) | Effect::Truncate(length) => log.set_least_length(length),
                Effect::Base(ref state) => {
                    state.pages.iter().for_each(|&(block, sum)| log.note_page(block, sum));
                    log.set_least_length(state.length);
                    log.note_base();
                }
            }
        }
    }

    /// The whole record, for this place in the log.
    pub(super) fn seal(&mut self, position: u64, flushed: u64, token: u64) -> &[u8] {
        let length = ((self.bytes.len() - HEADER_BYTES) as u32).into();
        let mut header = Header {
            position: position.into(),
            flushed: flushed.into(),
            length,
            checksum: U32::ZERO,
        };
        header.checksum = header.expected_checksum(self.checksum_of_changes, token).into();
        self.bytes[..HEADER_BYTES].copy_from_slice(header.as_bytes());
        &self.bytes
    }
}
