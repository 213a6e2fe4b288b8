//! Putting pages that have no file into frames.

use super::miss::Misses;
use crate::slots::Claim;
use pagepool_shmem::{Flag, Origin};
use std::sync::atomic::Ordering::SeqCst;

/// A run that is being put into frames. Until this is dropped, no miss evicts its pages: nobody has
/// used them yet, so a policy would often take one as the victim for the next.
pub(crate) struct Making<'m> {
    misses: &'m Misses,
    pub(crate) origin: Origin,
    has_many_pages: bool,
}

impl<'m> Making<'m> {
    /// A backend makes one run at a time.
    pub(crate) fn begin(misses: &'m Misses, pages: usize) -> Self {
        let slot = misses.slot.latches().slot();
        slot.runs_made.add(1);
        let origin = Origin::new(misses.slot.id(), slot.runs_made.get());
        slot.making.store(origin.0, SeqCst);
        Self { misses, origin, has_many_pages: pages > 1 }
    }

    /// Makes a page in a frame that has just been reserved. `fill` says how many bytes it wrote, and
    /// the rest are zeroed.
    pub(crate) fn put(&self, claim: &mut Claim<'_>, fill: impl FnOnce(&mut [u8]) -> usize) {
        let (segment, descriptor) = (self.misses.slot.segment(), claim.descriptor());
        assert!(!descriptor.state().is_valid());
        // SAFETY: a reserved frame is claimed and invalid, so nobody holds it or will be admitted.
        let page = unsafe { &mut *segment.page(claim.frame()) };
        let written = fill(page);
        page[written..].fill(0);
        segment.extras[claim.frame().index()].origin.store(self.origin.0, SeqCst);
        descriptor.set(Flag::InRun, self.has_many_pages);
        self.misses.finish_load(descriptor);
    }
}

impl Drop for Making<'_> {
    fn drop(&mut self) {
        self.misses.slot.latches().slot().making.store(0, SeqCst);
    }
}
