//! A mapped segment as one of its slots sees it.

use super::mapping::Mapping;
use pagepool_shmem::{Latches, Segment, SlotId, UndoLog};
use std::sync::Arc;

/// Copies of the mapping's views, so that a hit follows no further pointer. They are lent out only
/// for as long as `self`, which keeps the mapping alive.
#[derive(Clone)]
pub(crate) struct SlotView {
    segment: Segment<'static>,
    latches: Latches<'static>,
    undo_log: UndoLog<'static>,
    _mapping: Arc<Mapping>,
}

impl SlotView {
    pub(crate) fn new(mapping: &Arc<Mapping>, slot: SlotId) -> Self {
        let segment = mapping.segment;
        let (latches, undo_log) = (segment.latches(slot), segment.undo_log(slot));
        Self { segment, latches, undo_log, _mapping: mapping.clone() }
    }

    #[inline(always)]
    pub(crate) fn segment(&self) -> &Segment<'_> {
        &self.segment
    }

    #[inline(always)]
    pub(crate) fn latches(&self) -> &Latches<'_> {
        &self.latches
    }

    #[inline(always)]
    pub(crate) fn undo_log(&self) -> &UndoLog<'_> {
        &self.undo_log
    }
}
