//! LIRS2, of Zhong, Zhao and Jiang (SYSTOR 2021): LIRS over the sum of a page's last two intervals.
//!
//! Each known page has a record with the stamps of its last two uses. A stamp of a page that is not
//! hot is dead once it is older than every hot page's. That bound only rises, so dead stamps are
//! left where they are, and are the first to go when there are too many.

use crate::heap::{Heap, Keyed};
use crate::index::PageIndex;
use crate::policy::{Frames, Hint, Notice, Policy};
use crate::queues::Queues;
use crate::stamps::Timeline;
use crate::state::{Parts, size_of_part};
use zerocopy::{FromBytes, IntoBytes, KnownLayout};

const COLD: usize = 0;
const HOT: usize = 1;
const RESIDENT: u32 = 1 << 31;
const STAMPS_PER_FRAME: u64 = 8;

#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
struct Record {
    /// The earlier use and the later; zero once dropped. An odd one is a placeholder.
    stamps: [u32; 2],
    /// Where it is in its heap, and the `RESIDENT` bit.
    place: u32,
}

impl Record {
    fn is_resident(&self) -> bool {
        self.place & RESIDENT != 0
    }

    fn count(&self) -> u32 {
        self.stamps.iter().filter(|&&stamp| stamp != 0).count() as u32
    }
}

impl Keyed for &mut [Record] {
    /// The oldest stamp.
    fn key(&self, record: u32) -> u32 {
        let [earlier, later] = self[record as usize].stamps;
        if earlier != 0 { earlier } else { later }
    }

    fn place(&self, record: u32) -> u32 {
        self[record as usize].place & !RESIDENT
    }

    fn set_place(&mut self, record: u32, place: u32) {
        self[record as usize].place = self[record as usize].place & RESIDENT | place;
    }
}

/// The records, by the frames that hold their pages.
struct ByFrame<'a> {
    records: &'a mut [Record],
    record_of: &'a [u32],
}

impl Keyed for ByFrame<'_> {
    fn key(&self, frame: u32) -> u32 {
        self.records[self.record_of[frame as usize] as usize].stamps[0]
    }

    fn place(&self, frame: u32) -> u32 {
        self.records.place(self.record_of[frame as usize])
    }

    fn set_place(&mut self, frame: u32, place: u32) {
        self.records.set_place(self.record_of[frame as usize], place);
    }
}

pub(crate) struct Lirs2<'s> {
    timeline: &'s mut Timeline,
    /// The stamps of the pages in `others`.
    other_stamps: &'s mut u32,
    queues: Queues<'s>,
    record_of: &'s mut [u32],
    index: PageIndex<'s>,
    records: &'s mut [Record],
    /// The hot frames.
    hot: Heap<'s>,
    /// The pages that are not hot and have a stamp, resident or not.
    others: Heap<'s>,
    /// A bit for each page that was ever loaded.
    seen: &'s mut [u8],
    size: u32,
}

fn cold_frames(size: u32) -> u32 {
    (size / 100).max(4)
}

/// The frames, and a ghost for each stamp that the hot pages leave over.
fn record_capacity(size: u32) -> usize {
    size as usize * (STAMPS_PER_FRAME as usize - 1) + 2 * cold_frames(size) as usize + 1
}

/// A bit for every page of a relation a hundred times the pool, and more in a small pool. Beyond that some
/// first uses pass for later ones, which only leaves room for one more stamp each.
fn seen_bytes(size: u32) -> usize {
    size as usize * 13 + 8192
}

impl Lirs2<'_> {
    /// Says whether `page` was seen before. A relation's blocks have consecutive bits.
    fn mark_seen(&mut self, page: u64) -> bool {
        let start = (page >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 24;
        let bit = (start + (page & 0xffff_ffff)) % (8 * self.seen.len() as u64);
        let (byte, mask) = (&mut self.seen[(bit / 8) as usize], 1 << (bit % 8));
        core::mem::replace(byte, *byte | mask) & mask != 0
    }

    /// Takes a page that is not hot out of its heap.
    fn detach(&mut self, record: u32) {
        let count = self.records[record as usize].count();
        if count != 0 {
            self.others.remove(record, &mut self.records);
            *self.other_stamps -= count;
        }
    }

    /// Puts a page that is not hot in its heap, or forgets it if nothing is left to know.
    fn attach(&mut self, record: u32) {
        let known = self.records[record as usize];
        if known.count() != 0 {
            self.others.push(record, &mut self.records);
            *self.other_stamps += known.count();
        } else if !known.is_resident() {
            self.index.remove(record);
        }
    }

    fn drop_oldest_stamp(&mut self) {
        if let Some(record) = self.others.least() {
            self.detach(record);
            let stamps = &mut self.records[record as usize].stamps;
            *stamps = [0, if stamps[0] != 0 { stamps[1] } else { 0 }];
            self.attach(record);
        }
    }

    /// Stamps a use of the page in `frame`, and gives the stamp that this pushes out.
    fn stamp(&mut self, frame: u32) -> u32 {
        let now = self
            .timeline
            .tick(frame, self.records.iter_mut().flat_map(|record| &mut record.stamps));
        let stamps = &mut self.records[self.record_of[frame as usize] as usize].stamps;
        core::mem::replace(stamps, [stamps[1], now])[0]
    }

    /// Queues a frame that is in no queue, for a use of its page, which is not hot.
    fn use_cold(&mut self, frame: u32, is_first_use: bool) {
        let record = self.record_of[frame as usize];
        self.detach(record);
        let old = self.stamp(frame);
        let outdone = self.hot.least().filter(|&weakest| {
            old.is_multiple_of(2) && old > self.records.key(self.record_of[weakest as usize])
        });
        let has_room = self.hot.len() < self.size.saturating_sub(cold_frames(self.size));
        let stamps = &mut self.records[record as usize].stamps;
        if stamps[0] == 0 && (is_first_use || has_room) {
            stamps[0] = stamps[1] - 1;
        }
        if !has_room && outdone.is_none() {
            self.queues.push(COLD, frame);
            self.attach(record);
        } else {
            if let Some(weakest) = outdone.filter(|_| !has_room) {
                self.demote(weakest);
                self.queues.requeue(COLD, weakest);
            }
            self.queues.push(HOT, frame);
            self.hot.push(frame, &mut ByFrame { records: self.records, record_of: self.record_of });
        }
        while u64::from(*self.other_stamps) + 2 * u64::from(self.hot.len())
            > STAMPS_PER_FRAME * u64::from(self.size)
        {
            self.drop_oldest_stamp();
        }
    }

    fn demote(&mut self, frame: u32) {
        self.hot.remove(frame, &mut ByFrame { records: self.records, record_of: self.record_of });
        let record = self.record_of[frame as usize];
        self.records[record as usize].stamps[0] = 0;
        self.attach(record);
    }

    /// Parts a frame, which is in no queue now, from its page.
    fn vacate(&mut self, frame: u32, is_remembered: bool) {
        let record = self.record_of[frame as usize];
        self.records[record as usize].place &= !RESIDENT;
        if self.queues.home(frame) == HOT {
            self.demote(frame);
        } else if self.records[record as usize].count() == 0 {
            return self.index.remove(record);
        }
        if !is_remembered {
            self.detach(record);
            self.index.remove(record);
        }
    }
}

impl<'s> Policy<'s> for Lirs2<'s> {
    const NAMES: &'static [&'static str] = &["lirs2", "rcrd"];
    const SUMMARY: &'static str =
        "As lirs, and also for sweeps that go back and forth; the dearest hits";
    const ON_HIT: Notice = Notice::Log;

    fn state_size(size: u32) -> usize {
        let (frames, records) = (size as usize, record_capacity(size));
        size_of_part::<Timeline>(1)
            + size_of_part::<u32>(1)
            + Queues::size(frames)
            + size_of_part::<u32>(frames)
            + PageIndex::size(records)
            + size_of_part::<Record>(records)
            + Heap::size(frames)
            + Heap::size(records)
            + size_of_part::<u8>(seen_bytes(size))
    }

    fn open(state: &'s mut [u8], size: u32) -> Self {
        let (parts, frames, records) = (&mut Parts(state), size as usize, record_capacity(size));
        Self {
            timeline: parts.one(),
            other_stamps: parts.one(),
            queues: Queues::open(parts, frames),
            record_of: parts.slice(frames),
            index: PageIndex::open(parts, records),
            records: parts.slice(records),
            hot: Heap::open(parts, frames),
            others: Heap::open(parts, records),
            seen: parts.slice(seen_bytes(size)),
            size,
        }
    }

    fn hit(&mut self, frame: u32, _frames: &mut impl Frames) {
        if self.timeline.repeats(frame) {
            return;
        }
        if self.queues.home(frame) == HOT {
            self.stamp(frame);
            self.hot
                .update(frame, &mut ByFrame { records: self.records, record_of: self.record_of });
        } else {
            self.queues.remove(frame);
            self.use_cold(frame, false);
        }
    }

    fn load(&mut self, frame: u32, page: u64, hint: Hint, _frames: &mut impl Frames) {
        let ghost =
            self.index.find(page).filter(|&record| !self.records[record as usize].is_resident());
        let record = ghost.unwrap_or_else(|| {
            while self.index.is_full() {
                self.drop_oldest_stamp();
            }
            let record = self.index.insert(page);
            self.records[record as usize].stamps = [0; 2];
            record
        });
        self.records[record as usize].place |= RESIDENT;
        self.record_of[frame as usize] = record;
        let is_first_use = !self.mark_seen(page);
        if hint == Hint::Vacuum {
            self.timeline.pass(frame);
            self.queues.push_head(COLD, frame)
        } else {
            self.use_cold(frame, is_first_use)
        }
    }

    fn replace(&mut self, page: u64, hint: Hint, frames: &mut impl Frames) -> Option<u32> {
        let victim = self.queues.take_oldest(COLD, frames)?;
        self.vacate(victim, true);
        self.load(victim, page, hint, frames);
        Some(victim)
    }

    fn evicted(&mut self, frame: u32, _page: u64, _frames: &mut impl Frames) {
        self.queues.remove(frame);
        self.vacate(frame, true);
    }

    fn freed(&mut self, frame: u32, _frames: &mut impl Frames) {
        self.queues.remove(frame);
        self.vacate(frame, false);
    }

    fn coldest(&self, limit: u32, _frames: &impl Frames, visit: &mut impl FnMut(u32) -> bool) {
        self.queues.both(COLD).take(limit as usize).all(visit);
    }
}
