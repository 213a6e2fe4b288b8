//! Removing and storing a value, under its key's lock.

use super::bucket::{Bucket, BucketMut, room_for};
use super::format::{Expiry, Header, Value};
use super::place::{BUCKET_PAGES, MAX_VALUE_PAGES, Place};
use crate::error::Result;
use crate::loaders::claim_unpinned_page;
use crate::pages::{Bulk, Hits, Making};
use crate::pools::{Departure, Runs};
use crate::slots::{Claim, Demand, Patience, Wait};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::MAX_BURST_PAGES;
use pagepool_shmem::{ClaimKind, Flag, Tag};
use std::sync::atomic::Ordering::SeqCst;
use zerocopy::IntoBytes;

/// Times that a frame is tried for. A store of another key may keep taking the same block.
const TRIES: usize = 3;

/// The holder of a key's lock.
pub(super) struct Writer<'a> {
    pub(super) hits: &'a Hits,
    pub(super) place: &'a Place<'a>,
    pub(super) epoch: u64,
    /// Of the cache's pool.
    pub(super) frames: u32,
}

impl<'a> Writer<'a> {
    /// Removes the key's entry in either form, and says whether there was one that a read could find.
    pub(super) fn remove(&self) -> Result<bool> {
        let is_current = |epoch: u64, expiry: Expiry| epoch == self.epoch && !expiry.has_passed();
        let first = self.hits.look_at(self.place.run, Patience::Wait)?;
        let header = first
            .filter(|page| page.hold.descriptor.has(Flag::Leads))
            .and_then(|page| Header::of_key(&page, self.place.key).map(|(header, _)| header));
        let mut was_there = header.is_some_and(|it| is_current(it.epoch, it.expiry));
        if header.is_some() {
            self.vacate(self.place.run)?;
        }
        for tag in self.place.bucket_pages() {
            let found = self.hits.look_at(tag, Patience::Wait)?.and_then(|page| {
                let bucket = Bucket::new(&page);
                let (number, record) = bucket.find(self.place)?;
                Some((number, is_current(bucket.header.epoch, record.expiry)))
            });
            if let Some((number, is_current)) = found {
                self.edit(tag, |bucket| bucket.remove(number))?;
                was_there |= is_current;
            }
        }
        Ok(was_there)
    }

    /// Stores a value for a key that has no entry. `false` if the pool has no room for it.
    pub(super) fn store(&self, value: &Value<'_>) -> Result<bool> {
        let stored = match room_for(self.place.key, value, self.hits.slot.page_size()) {
            Some(room) => self.store_small(value, room),
            None => self.store_large(value),
        };
        match stored {
            // A victim could not be written, which is no concern of the cache's user.
            Err(error) if error.is_of_a_file() => Ok(false),
            stored => stored,
        }
    }

    /// Frees the page `tag`, whoever's it is, and the rest of its run. It waits for no reader.
    fn vacate(&self, tag: Tag) -> Result<()> {
        let Hits { slot, pools, .. } = self.hits;
        let Some(frame) = slot.look_up(tag)? else { return Ok(()) };
        let Some(claim) = claim_unpinned_page(slot, frame, tag)? else {
            return pools.free_if_empty(frame);
        };
        let (origin, is_in_run) =
            (slot.segment().origin_of(frame), claim.descriptor().has(Flag::InRun));
        pools.free_frame(claim)?;
        if is_in_run {
            Runs(pools).free_rest(tag, origin, Departure::Dropped);
        }
        Ok(())
    }

    /// An empty frame for `tag`, in place of whatever has that block. It waits for none, since two large
    /// stores could each have half of the pool.
    fn reserve(&self, tag: Tag) -> Result<Option<Claim<'a>>> {
        for _ in 0..TRIES {
            self.vacate(tag)?;
            if let Some((claim, _)) = self.hits.misses.reserve(tag, None, Patience::Try)? {
                return Ok(Some(claim));
            }
        }
        Ok(None)
    }

    /// Changes a bucket's page. `false` if it is not in the pool.
    fn edit(&self, tag: Tag, change: impl FnOnce(&mut BucketMut<'_>)) -> Result<bool> {
        let slot = &self.hits.slot;
        let Some(frame) = slot.look_up(tag)? else { return Ok(false) };
        let demand = Demand { kind: ClaimKind::Write, patience: Patience::Wait, own_pins: 0 };
        let Ok(claim) = Claim::when_free(slot, frame, tag, demand, &mut Wait::default())? else {
            return Ok(false);
        };
        claim.descriptor().invalidate();
        std::sync::atomic::compiler_fence(SeqCst);
        // SAFETY: the frame is claimed, and its readers have left.
        change(&mut BucketMut(unsafe { &mut *slot.segment().page(frame) }));
        point(Point::PageRead);
        claim.descriptor().validate();
        Ok(true)
    }

    fn store_small(&self, value: &Value<'_>, room: usize) -> Result<bool> {
        let (mut roomy, mut absent) = (None, None);
        for tag in self.place.bucket_pages() {
            let Some(page) = self.hits.look_at(tag, Patience::Wait)? else {
                absent.get_or_insert(tag);
                continue;
            };
            let bucket = Bucket::new(&page);
            if bucket.header.epoch != self.epoch || bucket.room() >= room {
                roomy.get_or_insert(tag);
            }
        }
        let add = |bucket: &mut BucketMut<'_>| {
            if Bucket::new(bucket.0).header.epoch != self.epoch {
                bucket.reset(self.epoch);
            }
            bucket.add(self.place, value, room);
        };
        // In a full bucket, the hash says which page drops its oldest records.
        let any =
            self.place.bucket_pages().nth((self.place.hash >> 96) as usize % BUCKET_PAGES as usize);
        let Some(tag) = roomy.or(absent).or(any) else { return Ok(false) };
        if self.edit(tag, add)? {
            return Ok(true);
        }
        let Some(mut claim) = self.reserve(tag)? else { return Ok(false) };
        Making::begin(&self.hits.misses, 1).put(&mut claim, |page| {
            let mut bucket = BucketMut(page);
            bucket.reset(self.epoch);
            add(&mut bucket);
            page.len()
        });
        Ok(true)
    }

    fn store_large(&self, value: &Value<'_>) -> Result<bool> {
        let (key, size) = (self.place.key, self.hits.slot.page_size());
        let header = Header {
            epoch: self.epoch,
            expiry: Expiry::after(value.ttl),
            length: value.length() as u64,
            key_length: key.len() as u16,
            flavor: value.flavor,
        };
        let parts = Vec::from_iter([header.as_bytes(), key].iter().chain(value.parts).copied());
        let pages = parts.iter().map(|part| part.len()).sum::<usize>().div_ceil(size);
        // More would leave other backends next to no frame while it is being stored.
        if pages > (self.frames - self.frames / 8).min(MAX_VALUE_PAGES) as usize {
            return Ok(false);
        }
        let (run, making) = (self.place.run, Making::begin(&self.hits.misses, pages));
        let put = |mut claim: Claim<'_>| {
            let number = (claim.descriptor().tag().0 - run.0) as usize;
            claim.descriptor().set(Flag::Leads, number == 0);
            making.put(&mut claim, |page| copy_from(&parts, number * size, page));
        };
        let later = Vec::from_iter((run.0 + 1..run.0 + pages as u64).map(Tag));
        let is_stored = self
            .put_all(&later, put)
            .and_then(|is_whole| Ok(is_whole && self.reserve(run)?.map(put).is_some()));
        if !matches!(is_stored, Ok(true)) {
            Runs(&self.hits.pools).free_rest(run, making.origin, Departure::Dropped);
        }
        is_stored
    }

    fn put_all(&self, tags: &[Tag], put: impl Fn(Claim<'a>)) -> Result<bool> {
        let table = &self.hits.slot.segment().table;
        for tags in tags.chunks(MAX_BURST_PAGES) {
            for &tag in tags.iter().filter(|&&tag| table.probe(tag).is_some()) {
                self.vacate(tag)?;
            }
            let mut left_out = Vec::new();
            let mut claims = Bulk(&self.hits.misses).reserve(tags, None).0.into_iter().peekable();
            for &tag in tags {
                claims
                    .next_if(|it| it.descriptor().tag() == tag)
                    .map_or_else(|| left_out.push(tag), &put);
            }
            // One by one, with no other claim held, since the page in the way may have to be waited for.
            for tag in left_out {
                let Some(claim) = self.reserve(tag)? else { return Ok(false) };
                put(claim);
            }
        }
        Ok(true)
    }
}

/// Fills `page` from byte `offset` of the joined `parts` on, and says with how many bytes.
fn copy_from(parts: &[&[u8]], mut offset: usize, page: &mut [u8]) -> usize {
    let mut written = 0;
    for part in parts {
        let rest = part.get(offset..).unwrap_or_default();
        let length = rest.len().min(page.len() - written);
        page[written..][..length].copy_from_slice(&rest[..length]);
        (written, offset) = (written + length, offset.saturating_sub(part.len()));
    }
    written
}
