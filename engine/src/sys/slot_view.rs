//! A mapped segment as one of its slots sees it.

use super::fork::hold_off_forks;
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

/// While this lives, a forked child gets a copy of the pages that a slot holds.
pub(crate) struct Bequest(SlotView);

impl SlotView {
    pub(crate) fn bequeath_held_pages(&self) -> Bequest {
        hold_off_forks().slots.push((self.segment, self.latches.me()));
        Bequest(self.clone())
    }
}

impl Drop for Bequest {
    fn drop(&mut self) {
        let SlotView { segment, latches, .. } = &self.0;
        let is_other = |(other, slot): &(Segment<'_>, SlotId)| {
            !std::ptr::eq(other.header, segment.header) || *slot != latches.me()
        };
        hold_off_forks().slots.retain(is_other);
    }
}
