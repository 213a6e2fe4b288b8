//! A relation's part in the redo log.

use crate::atomic::Ordering::{Release, SeqCst};
use crate::atomic::{AtomicU8, AtomicU64};
use core::ops::RangeInclusive;

/// Whether a relation is logged, and what the log knows of its file.
#[repr(C)]
pub struct LogState {
    number: AtomicU64,
    least_length: AtomicU64,
    has_sums: AtomicU8,
    has_base: AtomicU8,
    is_mark_unsettled: AtomicU8,
    needs_replay: AtomicU8,
    /// The place in `recent_pages` that is taken next when all are in use.
    oldest_page: AtomicU8,
    /// Each is a block plus one, above its checksum; zero for none.
    recent_pages: [AtomicU64; Self::RECENT_PAGES],
}

fn page_in(word: &AtomicU64) -> Option<(u32, u32)> {
    let word = word.load(SeqCst);
    Some((((word >> 32) as u32).checked_sub(1)?, word as u32))
}

impl LogState {
    /// Pages by which a file is recognized.
    pub const RECENT_PAGES: usize = 8;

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
        self.forget_pages(0..=u32::MAX);
        self.set_least_length(0);
    }

    /// For the holder of the log's insert lock: the blocks and the checksums of the pages that the
    /// relation's last records changed.
    pub fn recent_pages(&self) -> impl Iterator<Item = (u32, u32)> {
        self.recent_pages.iter().filter_map(page_in)
    }

    /// For the same holder: takes `blocks` off that list.
    pub fn forget_pages(&self, blocks: RangeInclusive<u32>) {
        let outdated = self
            .recent_pages
            .iter()
            .filter(|it| page_in(it).is_some_and(|it| blocks.contains(&it.0)));
        outdated.for_each(|word| word.store(0, Release));
    }

    /// For the same holder: adds a page that is not on it.
    pub fn note_page(&self, block: u32, sum: u32) {
        let oldest = || {
            let index = self.oldest_page.load(SeqCst);
            self.oldest_page.store(index.wrapping_add(1), Release);
            &self.recent_pages[usize::from(index) % Self::RECENT_PAGES]
        };
        let word = self.recent_pages.iter().find(|it| page_in(it).is_none()).unwrap_or_else(oldest);
        word.store((u64::from(block) + 1) << 32 | u64::from(sum), Release);
    }

    /// For the same holder: bytes that the relation has, by its records so far.
    pub fn least_length(&self) -> u64 {
        self.least_length.load(SeqCst)
    }

    /// Sets that.
    pub fn set_least_length(&self, length: u64) {
        self.least_length.store(length, Release);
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
