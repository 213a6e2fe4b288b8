//! A relation's part in the redo log.

use crate::atomic::Ordering::{Release, SeqCst};
use crate::atomic::{AtomicU8, AtomicU64};

/// Whether a relation is logged, and what its next record has to say about its file.
#[repr(C)]
pub struct LogState {
    number: AtomicU64,
    /// The block plus one, above the checksum; zero for none.
    last_page: AtomicU64,
    least_length: AtomicU64,
    last_end: AtomicU64,
    has_sums: AtomicU8,
    has_base: AtomicU8,
    is_mark_unsettled: AtomicU8,
    needs_replay: AtomicU8,
}

impl LogState {
    pub(crate) fn reset(&self) {
        self.mark(None, false);
        self.forget_base();
        self.end_replay();
    }

    /// What stands for the relation in the log, if it is logged.
    #[inline]
    pub fn number(&self) -> Option<u64> {
        Some(self.number.load(SeqCst)).filter(|&number| number != 0)
    }

    /// Whether its pages have checksums.
    #[inline]
    pub fn has_sums(&self) -> bool {
        self.has_sums.load(SeqCst) != 0
    }

    /// Says that the two above may be out of date, until [`LogState::mark`].
    pub fn begin_marking(&self) {
        self.is_mark_unsettled.store(1, SeqCst);
    }

    /// Whether that is so.
    pub fn is_being_marked(&self) -> bool {
        self.is_mark_unsettled.load(SeqCst) != 0
    }

    /// Begins marking, and has pages written and read without their checksums meanwhile.
    pub fn suspend_sums(&self) {
        self.begin_marking();
        self.has_sums.store(0, SeqCst);
    }

    /// Ends marking. None of the relation's pages is in the pool, unless `number` is the same as before.
    pub fn mark(&self, number: Option<u64>, has_sums: bool) {
        if number != self.number() {
            self.forget_base();
        }
        self.has_sums.store(has_sums.into(), SeqCst);
        self.number.store(number.unwrap_or(0), SeqCst);
        self.is_mark_unsettled.store(0, SeqCst);
    }

    /// Whether the log has been told from which state of the file the relation's next records start.
    #[inline]
    pub fn has_base(&self) -> bool {
        self.has_base.load(SeqCst) != 0
    }

    /// Takes note that it has.
    pub fn note_base(&self) {
        self.has_base.store(1, SeqCst);
    }

    /// For a file that has all its commits, and that another program may have changed.
    pub fn forget_base(&self) {
        self.has_base.store(0, SeqCst);
        self.set_last_page(None);
        self.set_least_length(0);
    }

    /// For the holder of the log's insert lock: the block and the checksum of the page that the
    /// relation's last record changed.
    pub fn last_page(&self) -> Option<(u32, u32)> {
        let word = self.last_page.load(SeqCst);
        Some((((word >> 32) as u32).checked_sub(1)?, word as u32))
    }

    /// Sets that.
    pub fn set_last_page(&self, page: Option<(u32, u32)>) {
        let word = |(block, sum)| (u64::from(block) + 1) << 32 | u64::from(sum);
        self.last_page.store(page.map_or(0, word), Release);
    }

    /// For the same holder: bytes that the relation has, by its records so far.
    pub fn least_length(&self) -> u64 {
        self.least_length.load(SeqCst)
    }

    /// Sets that.
    pub fn set_least_length(&self, length: u64) {
        self.least_length.store(length, Release);
    }

    /// For the same holder: where the relation's last record ends.
    pub fn last_end(&self) -> u64 {
        self.last_end.load(SeqCst)
    }

    /// Sets that.
    pub fn set_last_end(&self, end: u64) {
        self.last_end.store(end, Release);
    }

    /// Says that the log is being replayed onto the file, until [`LogState::end_replay`].
    pub fn begin_replay(&self) {
        self.needs_replay.store(1, SeqCst);
    }

    /// Whether that is so.
    pub fn is_being_replayed(&self) -> bool {
        self.needs_replay.load(SeqCst) != 0
    }

    /// Says that the file has all its commits again.
    pub fn end_replay(&self) {
        self.needs_replay.store(0, SeqCst);
    }
}
