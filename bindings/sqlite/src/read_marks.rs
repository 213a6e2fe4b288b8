//! The locks on the WAL's read marks. Every transaction shares one, and does so with no system call.
//!
//! A connection has an entry on a *board* in the index's file. It owns the entry for as long as it has
//! a kernel lock on that entry's byte, so the kernel says when an entry is a dead connection's.
//!
//! A sharer writes its entry and then reads the mark's flag. An exclusive locker takes the mark's kernel
//! lock, raises the flag and then reads the entries. Both are sequentially consistent, so one sees the
//! other. A sharer that has no entry, or finds the flag raised, asks the kernel.

use crate::descriptor::{Descriptor, Hold};
use crate::failure::Result;
use crate::locks::{BOARD_ENTRIES, WAL_LOCKS, byte};
use memmap2::MmapRaw;
use pagepool_engine::sys::fork::Generation;
use pagepool_engine::sys::per_process::PerProcess;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};

/// The read marks among the WAL's locks, by SQLite's numbers.
pub const MARKS: Range<usize> = 3..8;
pub const BOARD_BYTES: usize = size_of::<Board>();
const ENTRIES: usize = 511;

#[repr(C, align(64))]
struct Entry {
    /// A bit for each mark that the connection shares.
    marks: AtomicU32,
    /// The [`process_token`] of the connection. Zero is a hint that the entry is free.
    process: AtomicU64,
}

#[repr(C)]
struct Board {
    /// By lock. Raised under its exclusive kernel lock, and perhaps left so by a death.
    flags: [AtomicU32; MARKS.end],
    /// One more than the highest entry ever taken.
    entries_used: AtomicU32,
    /// Counts the changes to the database file.
    changes: AtomicU64,
    entries: [Entry; ENTRIES],
}

/// Pids will not do, since they repeat between containers.
fn process_token() -> u64 {
    static TOKEN: PerProcess<u64> = PerProcess::new();
    *TOKEN.get_or_make(|inherited| RandomState::new().hash_one((std::process::id(), inherited)) | 1)
}

fn bits(locks: &Range<usize>) -> u32 {
    (1 << locks.end) - (1 << locks.start)
}

pub fn kernel_bytes(locks: &Range<usize>) -> Range<i64> {
    WAL_LOCKS + locks.start as i64..WAL_LOCKS + locks.end as i64
}

fn entry_byte(index: usize) -> Range<i64> {
    byte(BOARD_ENTRIES + index as i64)
}

/// One connection's use of the board.
pub struct ReadMarks {
    mapping: MmapRaw,
    /// `None` if all were taken.
    entry: Option<usize>,
    /// The marks that it holds exclusively.
    flagged: u32,
    generation: Generation,
}

impl ReadMarks {
    /// `mapping` is writable, and has the board's bytes of the index's file.
    pub fn join(mapping: MmapRaw, database: &Descriptor) -> Result<Self> {
        assert!(mapping.len() >= BOARD_BYTES && mapping.as_ptr().cast::<Board>().is_aligned());
        let mut marks =
            Self { mapping, entry: None, flagged: 0, generation: Generation::current() };
        marks.entry = marks.take_entry(database)?;
        Ok(marks)
    }

    fn board(&self) -> &Board {
        // SAFETY: `join` checked the size and the alignment, and a board is all atomics.
        unsafe { &*self.mapping.as_ptr().cast() }
    }

    fn take_entry(&self, database: &Descriptor) -> Result<Option<usize>> {
        let board = self.board();
        let entries = board.entries.iter().enumerate();
        let free = entries.clone().filter(|(_, entry)| entry.process.load(Relaxed) == 0);
        for (index, entry) in free.chain(entries) {
            if database.hold(Hold::Exclusive, entry_byte(index))? {
                entry.marks.store(0, SeqCst);
                entry.process.store(process_token(), SeqCst);
                board.entries_used.fetch_max(index as u32 + 1, SeqCst);
                return Ok(Some(index));
            }
        }
        Ok(None)
    }

    /// A forked child has the mapping too, and must leave its parent's entry alone.
    fn own_entry(&self) -> Option<&Entry> {
        self.board().entries.get(self.entry.filter(|_| self.generation.is_current())?)
    }

    /// Sets how `locks`, which are among [`MARKS`], are held. `false` if another's lock is in the way.
    pub fn hold(&mut self, database: &Descriptor, hold: Hold, locks: Range<usize>) -> Result<bool> {
        match hold {
            Hold::Shared => self.share(database, &locks),
            Hold::Exclusive => self.exclude(database, &locks),
            Hold::None => self.release(database, &locks).map(|()| true),
        }
    }

    fn share(&self, database: &Descriptor, locks: &Range<usize>) -> Result<bool> {
        let flags = &self.board().flags[locks.clone()];
        if let Some(entry) = self.own_entry() {
            let before = entry.marks.fetch_or(bits(locks), SeqCst);
            if flags.iter().all(|flag| flag.load(SeqCst) == 0) {
                return Ok(true);
            }
            entry.marks.store(before, Release);
        }
        let is_granted = database.hold(Hold::Shared, kernel_bytes(locks))?;
        if is_granted {
            // Nobody has the exclusive lock now, so a raised flag is a dead connection's.
            flags.iter().for_each(|flag| flag.store(0, SeqCst));
        }
        Ok(is_granted)
    }

    fn exclude(&mut self, database: &Descriptor, locks: &Range<usize>) -> Result<bool> {
        // A look first spares a busy mark's sharers the kernel, and this connection two calls.
        if self.is_shared(database, bits(locks), |_| true)?
            || !database.hold(Hold::Exclusive, kernel_bytes(locks))?
        {
            return Ok(false);
        }
        self.flagged |= bits(locks);
        self.board().flags[locks.clone()].iter().for_each(|flag| flag.store(1, SeqCst));
        let is_shared = self.is_shared(database, bits(locks), |_| true);
        if is_shared != Ok(false) {
            self.release(database, locks)?;
        }
        Ok(!is_shared?)
    }

    fn release(&mut self, database: &Descriptor, locks: &Range<usize>) -> Result<()> {
        if let Some(entry) = self.own_entry()
            && let marks = entry.marks.load(Relaxed)
            && marks & bits(locks) != 0
        {
            // Pairs with the load in `is_shared`: the transaction's reads come before a checkpoint.
            entry.marks.store(marks & !bits(locks), Release);
            if marks & bits(locks) == bits(locks) {
                return Ok(());
            }
        }
        for lock in locks.clone().filter(|lock| self.flagged & 1 << lock != 0) {
            if self.generation.is_current() {
                self.board().flags[lock].store(0, SeqCst);
            }
        }
        self.flagged &= !bits(locks);
        database.release(kernel_bytes(locks))
    }

    /// Whether another connection that is alive and `counts` has one of `marks` in its entry.
    fn is_shared(
        &self,
        database: &Descriptor,
        marks: u32,
        counts: impl Fn(&Entry) -> bool,
    ) -> Result<bool> {
        let board = self.board();
        let used = board.entries.iter().enumerate().take(board.entries_used.load(SeqCst) as usize);
        for (index, entry) in used.filter(|&(index, _)| Some(index) != self.entry) {
            if entry.marks.load(SeqCst) & marks == 0 || !counts(entry) {
                continue;
            }
            if !database.hold(Hold::Exclusive, entry_byte(index))? {
                return Ok(true);
            }
            entry.marks.store(0, SeqCst);
            entry.process.store(0, SeqCst);
            database.release(entry_byte(index))?;
        }
        Ok(false)
    }

    /// Whether another process shares a mark through the board.
    pub fn has_reader_elsewhere(&self, database: &Descriptor) -> Result<bool> {
        let ours = process_token();
        self.is_shared(database, bits(&MARKS), |entry| entry.process.load(SeqCst) != ours)
    }

    /// A count that moves after each change to the database file.
    pub fn changes(&self) -> &AtomicU64 {
        &self.board().changes
    }

    pub fn leave(self, database: &Descriptor) -> Result<()> {
        let Some((entry, index)) = self.own_entry().zip(self.entry) else { return Ok(()) };
        entry.marks.store(0, SeqCst);
        entry.process.store(0, SeqCst);
        database.release(entry_byte(index))
    }
}
