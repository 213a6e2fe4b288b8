//! Finding one relation's dirty pages without a look at the whole pool.

use crate::session::Session;
use pagepool_shmem::{FrameId, RelationId, Tag};

impl Session {
    /// The pages among `frames` that are dirty, in file order.
    pub(crate) fn dirty_pages(&self, frames: impl Iterator<Item = FrameId>) -> Vec<(Tag, FrameId)> {
        let dirty = frames.filter(|&frame| self.descriptor(frame).is_dirty());
        let mut pages: Vec<_> = dirty.map(|frame| (self.descriptor(frame).tag(), frame)).collect();
        pages.sort_unstable();
        pages
    }

    /// Frames with a page of the relation, among which are all that are dirty.
    fn suspects(&self, id: RelationId) -> impl Iterator<Item = FrameId> {
        let segment = self.segment();
        let stretches = segment.relations[id.index()].dirty.stretches();
        let frames = stretches.flat_map(|stretch| segment.stretch(stretch)).map(FrameId);
        frames.filter(move |&frame| self.descriptor(frame).tag().relation() == id)
    }

    pub(crate) fn dirty_pages_of(&self, id: RelationId) -> Vec<(Tag, FrameId)> {
        self.dirty_pages(self.suspects(id))
    }

    pub(crate) fn first_dirty_page_of(&self, id: RelationId) -> Option<(Tag, FrameId)> {
        let frame = self.suspects(id).find(|&frame| self.descriptor(frame).is_dirty())?;
        Some((self.descriptor(frame).tag(), frame))
    }

    /// Spares later searches the stretches that have no dirty page of the relation any more.
    pub(crate) fn review_dirty_map(&self, id: RelationId) {
        let segment = self.segment();
        let entry = &segment.relations[id.index()];
        let Some(_only_reviewer) = self.try_lock(&entry.sync_lock) else { return };
        // The entry is not reused while the lock is held.
        if entry.id() != Some(id) {
            return;
        }
        let is_in_use = |frame| {
            let descriptor = self.descriptor(FrameId(frame));
            // In this order: a writer dirties the page before it releases its claim.
            (descriptor.state().writer().is_some() || descriptor.is_dirty())
                && descriptor.tag().relation() == id
        };
        for stretch in entry.dirty.stretches() {
            entry.dirty.review(stretch, || segment.stretch(stretch).any(is_in_use));
        }
    }
}
