//! The part of the redo log that is in the segment: its positions, and a ring with its latest bytes.
//!
//! A position counts the bytes that have been logged since the segment was made. In order, they are
//! `start <= flushed <= tail <= prepared`.

use crate::atomic::{AtomicU32, AtomicU64};
use crate::header::{Geometry, PaddedLock};
use crate::undo;
use core::ops::Range;

/// A record is hardly larger than the undo log that it is made from.
pub(crate) fn ring_bytes(geometry: &Geometry) -> usize {
    4 * undo::capacity(geometry)
}

/// The state of the redo log.
#[repr(C)]
pub struct RedoState {
    /// Held to add a record.
    pub insert_lock: PaddedLock,
    /// Held to write the ring to the log's files and sync them.
    pub flush_lock: PaddedLock,
    /// Held to make, recycle or describe those files.
    pub files_lock: PaddedLock,
    /// Held for the length of a backup.
    pub backup_lock: PaddedLock,
    /// While that is held, the log's files are kept from this position on.
    pub backup_position: AtomicU64,
    /// When the backup last moved on, in nanoseconds since 1970.
    pub backup_moved: AtomicU64,
    /// Another program has removed a file of the log, so it is of no use until its start is here.
    pub broken_until: AtomicU64,
    /// The end of the last record. Storing it is the commit of a logged batch.
    pub tail: AtomicU64,
    /// All before it is on disk.
    pub flushed: AtomicU64,
    /// The value of `flushed` that the control file has.
    pub recorded: AtomicU64,
    /// All before it is in the relations' files and on disk, so recovery would begin here.
    pub start: AtomicU64,
    /// The log's files have room up to here.
    pub prepared: AtomicU64,
    /// The number of the first file that has not been recycled.
    pub oldest_file: AtomicU64,
    /// The size of each file.
    pub file_bytes: AtomicU64,
    /// Counts flushes.
    pub syncs: AtomicU64,
    /// Counts the times that a backend has needed a flush.
    pub arrivals: AtomicU64,
    /// That count when the last flush began.
    pub arrivals_served: AtomicU64,
    /// That count once all who were about during the last flush have come back.
    pub arrivals_expected: AtomicU64,
    /// How long the last flush took.
    pub flush_nanoseconds: AtomicU64,
    /// The states of the files at `start` are on disk.
    pub has_file_states: AtomicU32,
    /// A logged relation has been opened.
    pub is_used: AtomicU32,
}

/// The ring, in which a byte's place is its position modulo the size.
#[derive(Clone, Copy)]
pub struct RedoRing(pub(crate) *mut [u8]);

impl RedoRing {
    /// How many bytes it holds.
    pub fn size(self) -> u64 {
        self.0.len() as u64
    }

    fn places(self, positions: Range<u64>) -> [*mut [u8]; 2] {
        let (start, length) = (positions.start % self.size(), positions.end - positions.start);
        assert!(length <= self.size());
        let first = length.min(self.size() - start);
        [(start, first), (0, length - first)].map(|(start, length)| {
            let start = self.0.cast::<u8>().wrapping_add(start as usize);
            core::ptr::slice_from_raw_parts_mut(start, length as usize)
        })
    }

    /// Copies `bytes` to `position`.
    ///
    /// # Safety
    ///
    /// The caller holds the insert lock, `position` is the tail, and the bytes end no more than the
    /// ring's size past `flushed`.
    pub unsafe fn put(self, position: u64, bytes: &[u8]) {
        let [first, second] = self.places(position..position + bytes.len() as u64);
        let (early, late) = bytes.split_at(first.len());
        // SAFETY: both are inside the ring, and by the caller's promise nobody else uses them.
        unsafe {
            (*first).copy_from_slice(early);
            (*second).copy_from_slice(late);
        }
    }

    /// The bytes at `positions`, in two pieces.
    ///
    /// # Safety
    ///
    /// The positions are between `flushed` and the tail. For all of `'a`, the caller holds the flush
    /// lock and leaves `flushed` as it is.
    pub unsafe fn get<'a>(self, positions: Range<u64>) -> [&'a [u8]; 2] {
        // SAFETY: they are inside the ring, and nothing is put there until `flushed` has passed them.
        self.places(positions).map(|place| unsafe { &*place })
    }
}
