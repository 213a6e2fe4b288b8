//! Letting the log's start pass a page that cannot be written, because somebody keeps it latched or its file
//! is out of reach.
//!
//! A latched page's committed bytes cannot be had from its frame, but the log has all that its file lacks.
//! They are merged into one new record, after which the older ones are not needed.

use super::log_files::current;
use super::reader::Reader;
use super::record::{Change, RecordBuilder};
use super::writer::{Redo, Room};
use crate::error::Result;
use crate::storage::directory::control::Control;
use pagepool_shmem::{FrameId, Tag};
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

/// All that the log has for one page.
struct Merged {
    page: (Tag, FrameId),
    /// What shows that the page has not changed since before the log was read.
    stamp: (u32, u64),
    bytes: Vec<u8>,
    is_logged: Vec<bool>,
    sum: u32,
}

impl Merged {
    fn pieces(&self) -> Vec<(usize, &[u8])> {
        let (mut pieces, mut offset) = (Vec::new(), 0);
        for run in self.is_logged.chunk_by(|one, next| one == next) {
            pieces.extend(run[0].then(|| (offset, &self.bytes[offset..][..run.len()])));
            offset += run.len();
        }
        pieces
    }
}

/// Pieces in one record, so that it is sure to fit in the ring.
const MAX_PIECES: usize = 256;

impl Redo {
    /// `None` if the page has gone, or is about to be evicted or cut.
    fn stamp(&self, (tag, frame): (Tag, FrameId)) -> Option<(u32, u64)> {
        let descriptor = self.slot.descriptor(frame);
        let stamp = (
            descriptor.version(),
            self.slot.segment().extras[frame.index()].redo_end.load(Relaxed),
        );
        let state = descriptor.state();
        (state.is_valid() && state.writer() == state.owner() && descriptor.tag() == tag)
            .then_some(stamp)
    }

    /// Logs the committed changes of `pages` again, and gives those that have changed meanwhile.
    /// It adds the size of its records to `bytes`.
    pub(crate) fn carry_forward(
        &self,
        pages: &[(Tag, FrameId)],
        bytes: &mut u64,
    ) -> Result<Vec<(Tag, FrameId)>> {
        let (size, mut all, mut passed_over) = (self.slot.page_size(), BTreeMap::new(), Vec::new());
        // With this no commit is half done, so the log has all that came before each stamp.
        let locked = self.lock_insertions()?;
        for &page in pages {
            let number =
                self.slot.segment().relation(page.0.relation()).and_then(|it| it.log().number());
            let Some((number, stamp)) = number.zip(self.stamp(page)) else {
                passed_over.push(page);
                continue;
            };
            all.insert((number, page.0.block()), (page, stamp));
        }
        let tail = self.tail();
        drop(locked);
        if all.is_empty() {
            return Ok(passed_over);
        }
        let merged = |(page, stamp)| Merged {
            page,
            stamp,
            bytes: vec![0; size],
            is_logged: vec![false; size],
            sum: 0,
        };
        let mut all = BTreeMap::from_iter(all.into_iter().map(|(key, page)| (key, merged(page))));
        self.flush(tail)?;
        if self.merge(&mut all, tail)? < tail {
            // Another checkpoint has recycled a file meanwhile.
            return Ok(pages.to_vec());
        }
        for merged in all.values() {
            let (tag, pieces) = (merged.page.0, merged.pieces());
            // The older records count until all of these are on disk, so they need not be one.
            for pieces in pieces.chunks(MAX_PIECES).map(<[_]>::to_vec) {
                let mut record = RecordBuilder::new(self.slot.segment());
                record.add(
                    tag.relation(),
                    &Change::Page { block: tag.block(), sum: merged.sum, pieces },
                );
                let insertion = self.insert(&mut record, Room::Ordinary)?;
                if self.stamp(merged.page) != Some(merged.stamp) {
                    passed_over.push(merged.page);
                    break;
                }
                *bytes += insertion.end - self.tail();
                insertion.commit(false);
            }
        }
        self.flush(u64::MAX).map(|()| passed_over)
    }

    /// Reads the log up to `tail`, and says how far it got.
    fn merge(&self, all: &mut BTreeMap<(u64, u32), Merged>, tail: u64) -> Result<u64> {
        let (log, size) =
            (Control { prepared: tail, ..current(&self.slot) }, self.slot.page_size() as u64);
        Reader::new(self.slot.cluster().dir(), log).each_change(|_, number, change| {
            let (length, sum) = match change {
                Change::Page { block, sum, pieces } => {
                    let Some(merged) = all.get_mut(&(number, block)) else { return Ok(()) };
                    for (offset, bytes) in pieces {
                        merged.bytes[offset..][..bytes.len()].copy_from_slice(bytes);
                        merged.is_logged[offset..][..bytes.len()].fill(true);
                    }
                    merged.sum = sum;
                    return Ok(());
                }
                Change::Truncate { length, sum } => (length, sum),
                Change::Base(_) => (0, 0),
                Change::Grow { .. } => return Ok(()),
            };
            for (&(_, block), merged) in
                all.range_mut((number, (length / size) as u32)..=(number, u32::MAX))
            {
                merged.is_logged[length.saturating_sub(u64::from(block) * size) as usize..]
                    .fill(false);
                merged.sum = sum;
            }
            Ok(())
        })
    }
}
