//! Finding one relation's dirty pages without a look at the whole pool.

use crate::slots::OwnedSlot;
use pagepool_shmem::{FrameId, RelationId, Tag};

/// Finds dirty pages.
#[derive(Clone, Copy)]
pub(crate) struct DirtyPages<'a>(pub(crate) &'a OwnedSlot);

impl DirtyPages<'_> {
    /// The pages among `frames` that are dirty, in file order.
    pub(crate) fn among(&self, frames: impl Iterator<Item = FrameId>) -> Vec<(Tag, FrameId)> {
        let dirty = frames.filter(|&frame| self.0.descriptor(frame).is_dirty());
        let mut pages: Vec<_> =
            dirty.map(|frame| (self.0.descriptor(frame).tag(), frame)).collect();
        pages.sort_unstable();
        pages
    }

    /// Frames with a page of the relation, among which are all that are dirty.
    fn suspects(&self, id: RelationId) -> impl Iterator<Item = FrameId> {
        let segment = self.0.segment();
        let stretches = segment.relations[id.index()].dirty().stretches();
        let frames = stretches.flat_map(|stretch| segment.stretch(stretch)).map(FrameId);
        frames.filter(move |&frame| self.0.descriptor(frame).tag().relation() == id)
    }

    pub(crate) fn of(&self, id: RelationId) -> Vec<(Tag, FrameId)> {
        self.among(self.suspects(id))
    }

    pub(crate) fn first_of(&self, id: RelationId) -> Option<(Tag, FrameId)> {
        let frame = self.suspects(id).find(|&frame| self.0.descriptor(frame).is_dirty())?;
        Some((self.0.descriptor(frame).tag(), frame))
    }

    /// Spares later searches the stretches that have no dirty page of the relation any more.
    pub(crate) fn review_map(&self, id: RelationId) {
        let segment = self.0.segment();
        let entry = &segment.relations[id.index()];
        let Some(_only_reviewer) = self.0.try_lock(entry.syncs().lock()) else { return };
        // The entry is not reused while the lock is held.
        if entry.id() != Some(id) {
            return;
        }
        let is_in_use = |frame| {
            let descriptor = self.0.descriptor(FrameId(frame));
            // In this order: a writer dirties the page before it releases its claim.
            (descriptor.state().writer().is_some() || descriptor.is_dirty())
                && descriptor.tag().relation() == id
        };
        for stretch in entry.dirty().stretches() {
            entry.dirty().review(stretch, || segment.stretch(stretch).any(is_in_use));
        }
    }
}
