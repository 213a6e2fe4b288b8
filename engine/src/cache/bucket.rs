//! A page that small values share. After its header comes a line for each record, oldest first. The
//! records fill the page from its end backwards, so each one ends where the one before it starts.

use super::format::{Expiry, Value};
use super::place::Place;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// A value is small if its record takes up to this share of a page.
const SMALL_SHARE: usize = 8;

#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C, packed)]
pub(super) struct BucketHeader {
    pub(super) epoch: u64,
    pub(super) records: u16,
    /// Of the values alone.
    pub(super) bytes: u16,
}

#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C, packed)]
struct Line {
    fingerprint: u16,
    start: u16,
}

/// The key follows it, and then the value.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C, packed)]
struct RecordHeader {
    expiry: Expiry,
    key_length: u16,
    flavor: u8,
}

pub(super) struct Record<'p> {
    pub(super) expiry: Expiry,
    pub(super) flavor: u8,
    key: &'p [u8],
    pub(super) value: &'p [u8],
}

/// The room that a small value takes, or `None` if it is not small.
pub(super) fn room_for(key: &[u8], value: &Value<'_>, page_size: usize) -> Option<usize> {
    let room = size_of::<Line>() + size_of::<RecordHeader>() + key.len() + value.length();
    (room <= page_size / SMALL_SHARE).then_some(room)
}

/// A bucket's page, to read.
#[derive(Clone, Copy)]
pub(super) struct Bucket<'p> {
    page: &'p [u8],
    pub(super) header: BucketHeader,
    lines: &'p [Line],
}

impl<'p> Bucket<'p> {
    #[inline]
    pub(super) fn new(page: &'p [u8]) -> Self {
        let (header, rest) = BucketHeader::read_from_prefix(page).unwrap_or_default();
        let lines = <[Line]>::ref_from_prefix_with_elems(rest, header.records.into());
        Self { page, header, lines: lines.map_or(&[], |(lines, _)| lines) }
    }

    /// Where the record of this number ends, or would.
    #[inline]
    fn end_of(&self, number: usize) -> usize {
        number.checked_sub(1).map_or(self.page.len(), |before| self.lines[before].start.into())
    }

    #[inline]
    fn record(&self, number: usize) -> Option<Record<'p>> {
        let bytes = self.page.get(self.lines[number].start.into()..self.end_of(number))?;
        let (header, rest) = RecordHeader::read_from_prefix(bytes).ok()?;
        let (key, value) = rest.split_at_checked(header.key_length.into())?;
        Some(Record { expiry: header.expiry, flavor: header.flavor, key, value })
    }

    /// The key's record with its number, whatever its epoch and expiry.
    #[inline]
    pub(super) fn find(&self, place: &Place<'_>) -> Option<(usize, Record<'p>)> {
        let lines = self.lines.iter().enumerate();
        let likely = lines.filter(|(_, line)| line.fingerprint == place.fingerprint());
        let mut records = likely.filter_map(|(number, _)| Some((number, self.record(number)?)));
        records.find(|(_, record)| record.key == place.key)
    }

    pub(super) fn room(&self) -> usize {
        self.end_of(self.lines.len()) - size_of::<BucketHeader>() - size_of_val(self.lines)
    }

    fn first_expired(&self) -> Option<usize> {
        (0..self.lines.len()).find(|&it| self.record(it).is_some_and(|it| it.expiry.has_passed()))
    }
}

/// A bucket's page, to change.
pub(super) struct BucketMut<'p>(pub(super) &'p mut [u8]);

impl BucketMut<'_> {
    fn view(&self) -> Bucket<'_> {
        Bucket::new(self.0)
    }

    fn put(&mut self, at: usize, bytes: &[u8]) -> usize {
        self.0[at..][..bytes.len()].copy_from_slice(bytes);
        at + bytes.len()
    }

    fn put_line(&mut self, number: usize, line: Line) {
        self.put(size_of::<BucketHeader>() + number * size_of::<Line>(), line.as_bytes());
    }

    pub(super) fn reset(&mut self, epoch: u64) {
        self.put(0, BucketHeader { epoch, records: 0, bytes: 0 }.as_bytes());
    }

    pub(super) fn remove(&mut self, number: usize) {
        let bucket = self.view();
        let (header, count) = (bucket.header, bucket.lines.len());
        let (start, lowest) = (bucket.end_of(number + 1), bucket.end_of(count));
        let size = bucket.end_of(number) - start;
        let value_bytes = bucket.record(number).map_or(0, |record| record.value.len() as u16);
        self.0.copy_within(lowest..start, lowest + size);
        for later in number + 1..count {
            let line = self.view().lines[later];
            self.put_line(later - 1, Line { start: line.start + size as u16, ..line });
        }
        let (records, bytes) = (header.records - 1, header.bytes - value_bytes);
        self.put(0, BucketHeader { records, bytes, ..header }.as_bytes());
    }

    /// Adds a record that takes `room`. Those that have expired make way first, and then the oldest.
    pub(super) fn add(&mut self, place: &Place<'_>, value: &Value<'_>, room: usize) {
        while self.view().room() < room {
            self.remove(self.view().first_expired().unwrap_or(0));
        }
        let bucket = self.view();
        let (header, count) = (bucket.header, bucket.lines.len());
        let start = bucket.end_of(count) - (room - size_of::<Line>());
        let (expiry, key_length) = (Expiry::after(value.ttl), place.key.len() as u16);
        let record = RecordHeader { expiry, key_length, flavor: value.flavor };
        let parts = [record.as_bytes(), place.key].into_iter().chain(value.parts.iter().copied());
        parts.fold(start, |at, part| self.put(at, part));
        self.put_line(count, Line { fingerprint: place.fingerprint(), start: start as u16 });
        let (records, bytes) = (header.records + 1, header.bytes + value.length() as u16);
        self.put(0, BucketHeader { records, bytes, ..header }.as_bytes());
    }
}
