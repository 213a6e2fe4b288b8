//! Where in the segment one relation's dirty pages may be, so that a sync need not look everywhere.
//!
//! The frames are split into [`STRETCHES`] equal stretches. Invariant: a stretch that has a dirty
//! page of the relation is *marked* or *under review*. A writer marks it before it dirties the page,
//! with the frame claimed. A review clears the mark and then looks at the frames, so either the
//! writer finds the mark cleared or the review finds the claim.

use crate::atomic::AtomicU64;
use crate::atomic::Ordering::SeqCst;

/// Stretches in a segment.
pub const STRETCHES: usize = 256;

const PER_WORD: usize = 32;
const MARKED: u64 = 1;
const UNDER_REVIEW: u64 = 2;

/// Two bits for each stretch, in one word so that they are read together.
#[derive(Default)]
#[repr(C)]
pub struct DirtyMap([AtomicU64; STRETCHES / PER_WORD]);

impl DirtyMap {
    #[inline]
    fn place(&self, stretch: usize) -> (&AtomicU64, usize) {
        (&self.0[stretch % STRETCHES / PER_WORD], stretch % PER_WORD * 2)
    }

    /// For the claimer of a frame in `stretch`, before it dirties the page.
    #[inline]
    pub fn mark(&self, stretch: usize) {
        let (word, shift) = self.place(stretch);
        if word.load(SeqCst) & MARKED << shift == 0 {
            word.fetch_or(MARKED << shift, SeqCst);
        }
    }

    /// The stretches that may have dirty pages.
    pub fn stretches(&self) -> impl Iterator<Item = usize> {
        (0..STRETCHES).filter(|&stretch| {
            let (word, shift) = self.place(stretch);
            word.load(SeqCst) & (MARKED | UNDER_REVIEW) << shift != 0
        })
    }

    /// For one backend at a time: unmarks `stretch` unless `is_in_use` finds a page of the relation
    /// there that is dirty or claimed. After a death halfway, it merely stays listed.
    pub fn review(&self, stretch: usize, is_in_use: impl FnOnce() -> bool) {
        let (word, shift) = self.place(stretch);
        word.fetch_or(UNDER_REVIEW << shift, SeqCst);
        word.fetch_and(!(MARKED << shift), SeqCst);
        if is_in_use() {
            self.mark(stretch);
        }
        word.fetch_and(!(UNDER_REVIEW << shift), SeqCst);
    }

    pub(crate) fn clear(&self) {
        self.0.iter().for_each(|word| word.store(0, SeqCst));
    }
}
