//! Copying a few bytes out of a page with no pin: copy, then check that nobody claimed the frame.
//! The reader writes nothing that others read, so no writer ever waits for it or has to scan it.

use super::guard::{ShareGuard, waited};
use super::relation_pages::RelationPages;
use crate::error::{Error, Result};
use crate::slots::{Patience, Purpose};
use pagepool_shmem::{FrameId, Segment, Tag};
use std::ops::Range;

/// Beyond this a latch costs little beside the copy, and the copy is likelier to be in vain.
const MAX_BYTES: usize = 256;

/// Bytes that are read with one instruction, at any address.
#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Word(u64);

/// Reads memory that another process may be changing, which no reference may cover.
///
/// # Safety
///
/// `from` is mapped for as many bytes as `buffer` has.
#[inline(always)]
unsafe fn copy_volatile(mut from: *const u8, buffer: &mut [u8]) {
    let (words, rest) = buffer.as_chunks_mut();
    // SAFETY: the caller's promise, and any bytes are a valid integer.
    unsafe {
        for word in words {
            *word = from.cast::<Word>().read_volatile().0.to_ne_bytes();
            from = from.add(size_of::<Word>());
        }
        for (index, byte) in rest.iter_mut().enumerate() {
            *byte = from.add(index).read_volatile();
        }
    }
}

/// Fills `buffer` from the start of the page `tag`, and says whether that was in `frame` all the while.
pub(crate) fn glimpse(segment: &Segment<'_>, frame: FrameId, tag: Tag, buffer: &mut [u8]) -> bool {
    let (descriptor, from) = (&segment.descriptors[frame.index()], segment.page(frame).cast());
    buffer.len() <= segment.page_size()
        // SAFETY: the bytes are inside the frame, which is mapped while `segment` lives.
        && descriptor.read_optimistically(tag, || unsafe { copy_volatile(from, buffer) })
}

impl RelationPages {
    /// Fills `buffer` from `offset` on in a page, with bytes that were all there at one moment.
    #[inline(always)]
    pub fn copy_from_page(&self, block: u32, offset: usize, buffer: &mut [u8]) -> Result<()> {
        let (hits, tag) = (&self.pages().hits, self.tag(block));
        let segment = hits.slot.segment();
        let range = offset..offset.saturating_add(buffer.len());
        if buffer.len() <= MAX_BYTES
            && range.end <= segment.page_size()
            && let Some((frame, descriptor)) = segment.table.head(tag)
            && let from = segment.page(frame).cast::<u8>().wrapping_add(offset)
            // SAFETY: the range is inside the frame, which is mapped while `self` lives.
            && descriptor.read_optimistically(tag, || unsafe { copy_volatile(from, buffer) })
        {
            hits.note_hit(frame, descriptor);
            hits.pools.note_release(frame, descriptor, Purpose::Access);
            return Ok(());
        }
        // A copy that was in vain may hold uncommitted bytes, which an error must not leave behind.
        buffer.fill(0);
        buffer.copy_from_slice(
            &self.latch_range(block, range.clone()).map_err(|error| *error)?[range],
        );
        Ok(())
    }

    #[cold]
    fn latch_range(&self, block: u32, range: Range<usize>) -> Result<ShareGuard<'_>, Box<Error>> {
        let length = self.slot().page_size();
        if range.end > length {
            let (start, end) = (range.start as u64, range.end as u64);
            return Err(Error::BytesOutOfRange { start, end, length: length as u64 }.into());
        }
        Ok(waited(self.share(block, Patience::Wait)?))
    }

    /// Copies bytes from `offset` on into `buffer`, and says how many: fewer only at the end.
    #[inline]
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let end = offset.saturating_add(buffer.len() as u64).min(self.length()?);
        let run_pages = if self.has_loader() { self.run_pages() } else { 1 };
        let (size, mut done) = (self.slot().page_size(), 0);
        let run_bytes = u64::from(run_pages.max(1)) * size as u64;
        while let at = offset + done as u64
            && at < end
        {
            let (in_run, in_page) = ((at % run_bytes) as usize, at as usize % size);
            let piece = &mut buffer[done..][..(end - at).min(run_bytes - in_run as u64) as usize];
            let block = (at / size as u64) as u32;
            let copied = match self.supply.filler.as_ref().filter(|_| in_page + piece.len() > size)
            {
                Some(filler) => {
                    let (run, route) = (self.tag(block - block % run_pages), &self.supply.route);
                    filler.read_run(&self.pages().hits, run, in_run, piece, route.as_deref())
                }
                None => self.copy_from_page(block, in_page, piece),
            };
            match copied {
                // It was truncated meanwhile.
                Err(Error::BlockOutOfRange { .. }) => break,
                copied => copied?,
            }
            done += piece.len();
        }
        Ok(done)
    }

    /// Pages that one call of its loader fills; zero for a file.
    #[inline]
    fn run_pages(&self) -> u32 {
        self.slot().segment().relations[self.id().index()].run_pages()
    }

    /// Fills `buffer` from byte `offset` on, if that takes neither I/O nor a wait, and says whether.
    #[inline]
    pub fn copy_if_resident(&self, offset: u64, mut buffer: &mut [u8]) -> bool {
        let (segment, end) = (self.slot().segment(), offset.saturating_add(buffer.len() as u64));
        let (run_pages, mut latest) = (self.run_pages(), None);
        let mut copy = |(block, range): (u32, Range<usize>)| {
            let page = self.share_resident(block)?;
            if run_pages > 1 {
                let (run, origin) = (block / run_pages, page.origin());
                let before = latest.replace((run, origin));
                before.is_none_or(|before| before.0 != run || before.1 == origin).then_some(())?;
            }
            let piece = buffer.split_off_mut(..range.len())?;
            piece.copy_from_slice(page[..segment.bytes_in_page(self.tag(block))].get(range)?);
            Some(())
        };
        // A page is looked for before any is counted as a hit, since the caller will try again.
        let is_there = |(block, _)| segment.table.probe(self.tag(block)).is_some();
        let length = segment.relation(self.id()).map_or(0, |entry| entry.length());
        offset < end
            && end <= length
            && self.pieces(offset..end).skip(1).all(is_there)
            && self.pieces(offset..end).all(|piece| copy(piece).is_some())
    }
}
