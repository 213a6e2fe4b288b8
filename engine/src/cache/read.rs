//! Reading a value, with no lock.

use super::bucket::Bucket;
use super::format::{Header, Sink};
use super::place::Place;
use crate::error::Result;
use crate::pages::{Hits, ShareGuard};
use crate::slots::Patience;
use pagepool_shmem::{Flag, Tag};

/// What came of a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    /// The sink has the whole value.
    Hit,
    /// The sink may have a part of one.
    Miss,
    /// The sink did not want the value.
    Declined,
}

/// One attempt to read a key.
pub(super) struct Reader<'a> {
    pub(super) hits: &'a Hits,
    pub(super) place: &'a Place<'a>,
    pub(super) epoch: u64,
    /// A try never waits, and so may miss what is there.
    pub(super) patience: Patience,
    /// Whether the counters and the policy hear of the pages.
    pub(super) is_use: bool,
}

impl Reader<'_> {
    #[inline]
    pub(super) fn read(&self, sink: &mut impl Sink) -> Result<Reading> {
        match self.read_large(sink)? {
            Reading::Miss => self.read_small(sink),
            reading => Ok(reading),
        }
    }

    #[inline]
    fn finish_with(&self, mut page: ShareGuard<'_>) {
        if self.is_use {
            page.count_as_hit();
        }
    }

    #[inline]
    fn read_small(&self, sink: &mut impl Sink) -> Result<Reading> {
        for tag in self.place.bucket_pages() {
            let Some(page) = self.hits.look_at(tag, self.patience)? else { continue };
            let bucket = Bucket::new(&page);
            let Some((_, record)) = bucket.find(self.place) else { continue };
            if bucket.header.epoch != self.epoch || record.expiry.has_passed() {
                break;
            }
            if !sink.begin(record.flavor, record.value.len()) {
                return Ok(Reading::Declined);
            }
            sink.push(record.value);
            self.finish_with(page);
            return Ok(Reading::Hit);
        }
        Ok(Reading::Miss)
    }

    #[inline]
    fn read_large(&self, sink: &mut impl Sink) -> Result<Reading> {
        let first = self.hits.look_at(self.place.run, self.patience)?;
        let Some(first) = first.filter(|page| page.hold.descriptor.has(Flag::Leads)) else {
            return Ok(Reading::Miss);
        };
        let is_current = |it: &(Header, _)| it.0.epoch == self.epoch && !it.0.expiry.has_passed();
        let Some((header, start)) = Header::of_key(&first, self.place.key).filter(is_current)
        else {
            return Ok(Reading::Miss);
        };
        let (origin, length) = (first.origin(), header.length as usize);
        if !sink.begin(header.flavor, length) {
            return Ok(Reading::Declined);
        }
        sink.push(&start[..length.min(start.len())]);
        let (mut left, mut tag) = (length.saturating_sub(start.len()), self.place.run);
        self.finish_with(first);
        while left > 0 {
            tag = Tag(tag.0 + 1);
            let page = self.hits.look_at(tag, self.patience)?;
            let Some(page) = page.filter(|page| page.origin() == origin) else {
                return Ok(Reading::Miss);
            };
            let piece = &page[..left.min(page.len())];
            sink.push(piece);
            left -= piece.len();
            self.finish_with(page);
        }
        Ok(Reading::Hit)
    }
}
