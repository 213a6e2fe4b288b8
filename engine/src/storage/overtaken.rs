//! Writing pages that wait for the user's log.
//!
//! A page that keeps changing is always ahead of the log. Waiting with its latch held would stop the
//! very thread that flushes the log. So the page is copied, and the copy is written once the log has
//! reached it, unless the page itself can be written by then. The page stays dirty.

use super::write_back::WriteBack;
use crate::error::Result;
use crate::slots::{ATTEMPT, Claim, Demand, Patience, StillPage, Wait};
use pagepool_shmem::{ClaimKind, FrameId, Tag};
use std::io::IoSlice;
use std::sync::atomic::Ordering::Relaxed;

/// The copies that wait for the log together.
const BYTES_PER_ROUND: usize = 32 << 20;

const ALIGNMENT: usize = 4096;

struct PageCopy {
    page: (Tag, FrameId),
    lsn: u64,
    version: u32,
    /// The version that had been written last.
    written_before: u32,
    /// The page is `buffer[start..]`, which is aligned for direct I/O.
    buffer: Vec<u8>,
    start: usize,
}

impl WriteBack {
    /// Has the files get all that `pages`, which are in file order, hold now.
    pub(super) fn write_after_log(&self, pages: &[(Tag, FrameId)]) -> Result<u32> {
        let mut rounds = pages.chunks(BYTES_PER_ROUND / self.slot.page_size());
        rounds.try_fold(0, |written, pages| Ok(written + self.write_round(pages)?))
    }

    fn write_round(&self, pages: &[(Tag, FrameId)]) -> Result<u32> {
        let copies = pages.iter().filter_map(|&page| self.copy_if_dirty(page).transpose());
        let copies = copies.collect::<Result<Vec<_>>>()?;
        let awaited = self.log.await_log(copies.iter().map(|copy| copy.lsn).max().unwrap_or(0));
        let (written, overtaken) = self.write_flushed(pages, Patience::Wait);
        awaited?;
        let mut outcome = written;
        for page in overtaken {
            let written = match copies.binary_search_by_key(&page, |copy| copy.page) {
                Ok(index) => self.slot.patiently(|| self.write_page_or_copy(&copies[index])),
                Err(_) => Ok(()),
            };
            outcome = outcome.and_then(|count| written.map(|()| count));
        }
        outcome
    }

    /// `None` if the page has been written.
    fn copy_if_dirty(&self, (tag, frame): (Tag, FrameId)) -> Result<Option<PageCopy>> {
        let still = StillPage::take(&self.slot, (tag, frame), Patience::Wait)?;
        Ok(still.filter(|still| still.descriptor().is_dirty()).map(|still| {
            let page = still.bytes();
            let mut buffer = Vec::<u8>::with_capacity(page.len() + ALIGNMENT);
            let start = buffer.as_ptr().addr().wrapping_neg() % ALIGNMENT;
            buffer.resize(start, 0);
            buffer.extend_from_slice(page);
            PageCopy {
                page: (tag, frame),
                lsn: self.slot.segment().extras[frame.index()].lsn.load(Relaxed),
                version: still.descriptor().version(),
                written_before: self.slot.segment().written_versions[frame.index()].load(Relaxed),
                buffer,
                start,
            }
        }))
    }

    /// One short attempt. A reader that is in the way keeps the page still, so the log catches up.
    fn write_page_or_copy(&self, copy: &PageCopy) -> Result<()> {
        let (written, overtaken) = self.write_flushed(&[copy.page], Patience::Wait);
        if overtaken.is_empty() { written.map(drop) } else { self.write_copy(copy) }
    }

    /// Writes the copy, unless the file has got that version of the page or a later one meanwhile.
    fn write_copy(&self, copy: &PageCopy) -> Result<()> {
        let (tag, frame) = copy.page;
        // A share latch would let a later version be written at the same moment, and overwritten.
        let demand = Demand { kind: ClaimKind::Write, patience: Patience::Wait, own_pins: 0 };
        let Ok(claim) =
            Claim::when_free(&self.slot, frame, tag, demand, &mut Wait::at_most(ATTEMPT))?
        else {
            return Ok(());
        };
        let (descriptor, written) =
            (claim.descriptor(), &self.slot.segment().written_versions[frame.index()]);
        let (last, since_copy) =
            (written.load(Relaxed), |version: u32| version.wrapping_sub(copy.version));
        let is_superseded =
            last != copy.written_before && since_copy(last) <= since_copy(descriptor.version());
        if descriptor.is_dirty() && !is_superseded {
            let bytes = &copy.buffer[copy.start..][..self.slot.segment().bytes_in_page(tag)];
            let offset = self.slot.segment().offset_of(tag);
            self.io.write_pages(tag.relation(), offset, &mut [IoSlice::new(bytes)])?;
            written.store(copy.version, Relaxed);
            self.slot.counters(descriptor.pool()).writes.add(1);
        }
        Ok(())
    }
}
