//! A shortcut of the hit path for the C binding, which takes the whole of it only if this fails.

use super::hit::{Hits, is_of_interest};
use super::relation_pages::RelationPages;
use crate::error::Result;
use crate::pools::Purpose;
use crate::slots::Hold;
use pagepool_shmem::{Descriptor, FrameId, Mode};
use std::sync::atomic::Ordering::Relaxed;

/// A share latch in two words, for the commonest case. Taking and releasing it call nothing and
/// cannot panic, so a function that does no more need save no registers.
pub struct QuickShare<'r> {
    hits: &'r Hits,
    descriptor: &'r Descriptor,
}

impl<'r> QuickShare<'r> {
    /// The latch and the page, unless anything is unusual.
    #[inline(always)]
    pub fn take(relation: &'r RelationPages, block: u32) -> Option<(Self, *const [u8])> {
        let (hits, tag) = (&relation.pages().hits, relation.tag(block));
        let (frame, descriptor) = hits.slot.segment().table.peek(tag)?;
        let slot = hits.slot.latches().slot();
        if !hits.slot.latches().share_quickly(frame, descriptor, tag) {
            return None;
        }
        if is_of_interest(slot, descriptor) {
            hits.slot.latches().let_go_first(Mode::Share);
            return None;
        }
        slot.hits[descriptor.pool().index()].add(1);
        Some((Self { hits, descriptor }, hits.slot.segment().page(frame)))
    }

    /// Releases the latch, or gives it back if somebody must be told, which dropping it does.
    #[inline(always)]
    pub fn release(self) -> Result<(), Self> {
        if self.descriptor.draining.load(Relaxed) | self.descriptor.release_cap.load(Relaxed) != 0 {
            return Err(self);
        }
        std::mem::ManuallyDrop::new(self).hits.slot.latches().let_go_first(Mode::Share);
        Ok(())
    }
}

impl Drop for QuickShare<'_> {
    fn drop(&mut self) {
        let first = self.hits.slot.segment().descriptors.as_ptr().addr();
        let index = (std::ptr::from_ref(self.descriptor).addr() - first) / size_of::<Descriptor>();
        let hold = Hold::first(FrameId(index as u32), self.descriptor);
        self.hits.let_go(hold, Mode::Share, Purpose::Access);
    }
}
