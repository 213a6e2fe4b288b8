//! A record of the log: a header, and then changes. Numbers are little-endian.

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
    /// The page's new checksum, if the relation has them.
    sum: U32,
    /// How many pieces follow, or one of the two values below, which a length follows.
    pieces: U32,
}

const GROW: u32 = u32::MAX;
const TRUNCATE: u32 = u32::MAX - 1;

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

/// A record that is being put together.
pub(crate) struct RecordBuilder {
    bytes: Vec<u8>,
    checksum_of_changes: u32,
}

impl RecordBuilder {
    pub(crate) fn new() -> Self {
        Self { bytes: vec![0; HEADER_BYTES], checksum_of_changes: 0 }
    }

    pub(crate) fn add(&mut self, relation: u64, change: &Change<'_>) {
        let (block, sum, pieces) = match *change {
            Change::Page { block, sum, ref pieces } => (block, sum, pieces.len() as u32),
            Change::Grow { .. } => (0, 0, GROW),
            Change::Truncate { sum, .. } => (0, sum, TRUNCATE),
        };
        let start = self.bytes.len();
        let subject = Subject {
            relation: relation.into(),
            block: block.into(),
            sum: sum.into(),
            pieces: pieces.into(),
        };
        self.bytes.extend(subject.as_bytes());
        match change {
            Change::Page { pieces, .. } => {
                for &(offset, bytes) in pieces {
                    let (offset, length) = ((offset as u32).into(), (bytes.len() as u32).into());
                    self.bytes.extend(Piece { offset, length }.as_bytes());
                    self.bytes.extend(bytes);
                }
            }
            Change::Grow { length } | Change::Truncate { length, .. } => {
                self.bytes.extend(length.to_le_bytes());
            }
        }
        self.checksum_of_changes =
            crc32c::crc32c_append(self.checksum_of_changes, &self.bytes[start..]);
    }

    /// Adds the parts of `page` that differ from `saved`, which are offsets with their old bytes.
    pub(crate) fn add_page<'o>(
        &mut self,
        (relation, block, sum): (u64, u32, u32),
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
            self.add(relation, &Change::Page { block, sum, pieces });
        }
    }

    pub(crate) fn has_changes(&self) -> bool {
        self.bytes.len() > HEADER_BYTES
    }

    pub(super) fn size(&self) -> u64 {
        self.bytes.len() as u64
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
