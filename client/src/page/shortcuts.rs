//! Parts of the hit path for the bindings, which take the whole of it only if these fail.

use super::hit::is_of_interest;
use super::{Hold, Purpose, ShareGuard};
use crate::relation::Relation;
use crate::session::Session;
use pagepool_shmem::{Descriptor, FrameId, Mode};
use std::sync::atomic::Ordering::Relaxed;

/// A share latch on a page, if that takes neither I/O nor a wait.
#[inline]
pub fn read_resident(relation: &Relation, block: u32) -> Option<ShareGuard<'_>> {
    let session = relation.session();
    let hold = session.hold_resident(relation.tag(block), Mode::Share)?;
    Some(ShareGuard { session, hold, purpose: Purpose::Access })
}

/// A share latch in two words, for the commonest case. Taking and releasing it call nothing and
/// cannot panic, so a function that does no more need save no registers.
pub struct QuickShare<'r> {
    session: &'r Session,
    descriptor: &'r Descriptor,
}

impl<'r> QuickShare<'r> {
    /// The latch and the page, unless anything is unusual.
    #[inline(always)]
    pub fn take(relation: &'r Relation, block: u32) -> Option<(Self, *const [u8])> {
        let (session, tag) = (relation.session(), relation.tag(block));
        let (frame, descriptor) = session.segment().table.peek(tag)?;
        let slot = session.latches().slot();
        if !session.latches().share_quickly(frame, descriptor, tag) {
            return None;
        }
        if is_of_interest(slot, descriptor) {
            session.latches().let_go_first(Mode::Share);
            return None;
        }
        slot.hits[descriptor.pool().index()].add(1);
        Some((Self { session, descriptor }, session.segment().page(frame)))
    }

    /// Releases the latch, or gives it back if somebody must be told, which dropping it does.
    #[inline(always)]
    pub fn release(self) -> Result<(), Self> {
        if self.descriptor.draining.load(Relaxed) | self.descriptor.release_cap.load(Relaxed) != 0 {
            return Err(self);
        }
        std::mem::ManuallyDrop::new(self).session.latches().let_go_first(Mode::Share);
        Ok(())
    }
}

impl Drop for QuickShare<'_> {
    fn drop(&mut self) {
        let first = self.session.segment().descriptors.as_ptr().addr();
        let index = (std::ptr::from_ref(self.descriptor).addr() - first) / size_of::<Descriptor>();
        let hold = Hold::first(FrameId(index as u32), self.descriptor);
        self.session.let_go(hold, Mode::Share, Purpose::Access);
    }
}
