//! A shortcut of the hit path for the C binding, which takes the whole of it only if this fails.

use super::hit::{Hits, is_of_interest};
use super::relation_pages::RelationPages;
use crate::error::Result;
use crate::slots::Purpose;
use pagepool_shmem::{Descriptor, Entry, Latches, Mode};

/// A share latch in three words, for the commonest case. Taking and releasing it call nothing and
/// cannot panic, so a function that does no more need save no registers.
pub struct QuickShare<'r> {
    hits: &'r Hits,
    descriptor: &'r Descriptor,
    entry: &'r Entry,
}

impl<'r> QuickShare<'r> {
    /// The latch and the page, unless anything is unusual.
    #[inline(always)]
    pub fn take(relation: &'r RelationPages, block: u32) -> Option<(Self, *const [u8])> {
        let (hits, tag) = (&relation.pages().hits, relation.tag(block));
        let (frame, descriptor) = hits.slot.segment().table.peek(tag)?;
        let slot = hits.slot.latches().slot();
        if is_of_interest(descriptor) {
            return None;
        }
        let entry = hits.slot.latches().hold_quickly(frame, descriptor, tag, Mode::Share)?;
        slot.count_hit(descriptor.pool());
        Some((Self { hits, descriptor, entry }, hits.slot.segment().page(frame)))
    }

    /// Releases the latch, or gives it back if somebody must be told, which dropping it does.
    #[inline(always)]
    pub fn release(self) -> Result<(), Self> {
        if !Latches::let_go_quietly(self.entry, self.descriptor) {
            return Err(self);
        }
        std::mem::forget(self);
        Ok(())
    }
}

impl Drop for QuickShare<'_> {
    fn drop(&mut self) {
        self.hits.let_go_and_tell(self.entry, Mode::Share, Purpose::Access);
    }
}
