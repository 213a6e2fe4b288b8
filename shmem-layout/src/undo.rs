//! The undo log: the old bytes of everything that a backend's open batch may have changed.
//!
//! A record is the saved bytes followed by a trailer, so the log reads from its end. A record is
//! complete before the length covers it, and the length covers it before the page can change.
//! The reaper runs only after the kernel has stopped the owner, so the order that matters is the
//! order of the owner's instructions, which compiler fences fix.

use crate::atomic::AtomicU64;
use crate::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::crash::{Point, point};
use crate::header::Geometry;
use crate::ids::FrameId;
use crate::segment::Segment;
use core::ops::Range;
use core::ptr::copy_nonoverlapping;
use core::sync::atomic::compiler_fence;

/// The frame, the offset in it and the number of bytes saved.
type Trailer = [u32; 3];
const TRAILER: usize = size_of::<Trailer>();
/// In place of an offset: the record saves the frame's log position.
const LSN: u32 = u32::MAX;
const LSN_RECORD: usize = size_of::<u64>() + TRAILER;

/// Bytes in a log: `batch_pages` whole pages, with room for small records beside each.
pub(crate) fn capacity(geometry: &Geometry) -> usize {
    geometry.batch_pages as usize * (geometry.page_size as usize + 256)
}

/// One backend's undo log.
#[derive(Clone, Copy)]
pub struct UndoLog<'s> {
    bytes: *mut [u8],
    length: &'s AtomicU64,
}

impl<'s> UndoLog<'s> {
    pub(crate) fn new(bytes: *mut [u8], length: &'s AtomicU64) -> Self {
        Self { bytes, length }
    }

    /// Whether saving `bytes` more would leave room to save the log positions of `pages` pages.
    #[inline(always)]
    pub fn has_room(&self, bytes: usize, pages: usize) -> bool {
        self.length.load(Relaxed) as usize + bytes + TRAILER + pages * LSN_RECORD
            <= self.bytes.len()
    }

    /// Saves `range` of the page in `frame`.
    ///
    /// # Safety
    ///
    /// The caller owns this log, holds the frame's exclusive latch until the log is cleared, and
    /// has checked that `range` is inside a page and that the log [`UndoLog::has_room`].
    #[inline(always)]
    pub unsafe fn save(&self, segment: &Segment<'s>, frame: FrameId, range: Range<usize>) {
        let trailer = [frame.0, range.start as u32, range.len() as u32];
        // SAFETY: the caller's promise.
        unsafe { self.append(segment.page(frame).cast::<u8>().add(range.start), trailer) }
    }

    /// Saves the log position of `frame`, so that a batch that dies cannot leave the page waiting
    /// for a position that nobody will flush.
    ///
    /// # Safety
    ///
    /// As for [`UndoLog::save`], with this page counted in `pages`.
    pub unsafe fn save_lsn(&self, segment: &Segment<'s>, frame: FrameId) {
        let old = segment.extras[frame.index()].lsn.load(Relaxed).to_ne_bytes();
        // SAFETY: the caller's promise, and `old` has the eight bytes.
        unsafe { self.append(old.as_ptr(), [frame.0, LSN, 8]) }
    }

    #[inline(always)]
    unsafe fn append(&self, old: *const u8, trailer: Trailer) {
        let (start, size) = (self.length.load(Relaxed) as usize, trailer[2] as usize);
        // SAFETY: the caller checked the room, and `old` is valid for `size` bytes outside the log.
        unsafe {
            let record = self.bytes.cast::<u8>().add(start);
            copy_nonoverlapping(old, record, size);
            record.add(size).cast::<Trailer>().write_unaligned(trailer);
        }
        point(Point::UndoCopied);
        // Pairs with the load in `roll_back`.
        self.length.store((start + size + TRAILER) as u64, Release);
        compiler_fence(SeqCst);
        point(Point::UndoPublished);
    }

    /// Empties the log with one store. For a batch, this is the commit.
    #[inline(always)]
    pub fn clear(&self) {
        self.length.store(0, Release);
        compiler_fence(SeqCst);
    }

    /// Each record, newest first, as its frame, its offset and its bytes.
    unsafe fn records(&self) -> impl Iterator<Item = (u32, u32, &'s [u8])> + use<'s> {
        let log = self.bytes.cast::<u8>();
        let mut end = self.bytes.len().min(self.length.load(Acquire) as usize);
        core::iter::from_fn(move || {
            let at = end.checked_sub(TRAILER)?;
            // SAFETY: `at + TRAILER` is within the log.
            let [frame, offset, size] = unsafe { log.add(at).cast::<Trailer>().read_unaligned() };
            end = at.checked_sub(size as usize)?;
            // SAFETY: so are the bytes before it, which by the caller's promise nobody changes.
            Some((frame, offset, unsafe {
                core::slice::from_raw_parts(log.add(end), size as usize)
            }))
        })
    }

    /// The old bytes that it has, each with their frame and their offset in it.
    ///
    /// # Safety
    ///
    /// The caller owns this log, and saves nothing while it uses the result.
    pub unsafe fn saved(&self) -> impl Iterator<Item = (FrameId, usize, &'s [u8])> + use<'s> {
        // SAFETY: the caller's promise.
        let records = unsafe { self.records() }.filter(|record| record.1 != LSN);
        records.map(|(frame, offset, old)| (FrameId(frame), offset as usize, old))
    }

    /// Restores everything saved, newest first, and empties the log. Safe to repeat after a death
    /// in the middle. It must finish before any claim is released, or a second reaper could undo
    /// somebody else's later commit.
    ///
    /// # Safety
    ///
    /// The caller owns this log or is its dead owner's only reaper, and no reference to the saved
    /// pages is in use.
    pub unsafe fn roll_back(&self, segment: &Segment<'s>) {
        // SAFETY: the caller's promise.
        for (frame, offset, old) in unsafe { self.records() } {
            let Some(extra) = segment.extras.get(frame as usize) else { break };
            if let (LSN, Ok(old)) = (offset, old.try_into()) {
                extra.lsn.store(u64::from_ne_bytes(old), Relaxed);
            } else if offset as usize + old.len() <= segment.page_size() {
                // SAFETY: the range was just checked, and the owner's claim keeps others out.
                unsafe {
                    let to = segment.page(FrameId(frame)).cast::<u8>().add(offset as usize);
                    copy_nonoverlapping(old.as_ptr(), to, old.len());
                }
            }
            point(Point::RollbackRecordApplied);
        }
        self.clear();
        point(Point::RollbackLogCleared);
    }
}
