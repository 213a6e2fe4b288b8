//! Which relations a backend has handles on. The segment has one bit of that for each entry, so that
//! others can tell which relations nobody has open, and which ids nobody knows.

use super::table::RelationTable;
use crate::slots::OwnedSlot;
use crate::storage::{Files, Timestamps};
use pagepool_shmem::{RelationId, Verdict};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

/// The relations that one backend has open.
pub struct Handles {
    pub(super) slot: OwnedSlot,
    pub(super) files: Rc<Files>,
    pub(super) timestamps: Rc<Timestamps>,
    pub(super) table: Rc<RelationTable>,
    /// How often each relation is open, by entry and id.
    pub(super) counts: RefCell<BTreeMap<(usize, RelationId), usize>>,
}

impl Handles {
    fn has(&self, id: RelationId) -> bool {
        self.counts.borrow().contains_key(&(id.index(), id))
    }

    fn has_any_at(&self, index: usize) -> bool {
        self.counts
            .borrow()
            .range((index, RelationId(0))..(index + 1, RelationId(0)))
            .next()
            .is_some()
    }

    fn add(&self, id: RelationId) {
        *self.counts.borrow_mut().entry((id.index(), id)).or_default() += 1;
    }

    /// Says whether that was the last.
    fn remove(&self, id: RelationId) -> bool {
        let (mut counts, key) = (self.counts.borrow_mut(), (id.index(), id));
        let left = counts.remove(&key).unwrap_or(1) - 1;
        counts.extend((left > 0).then_some((key, left)));
        left == 0
    }

    /// As [`Segment::is_open`], but it asks the kernel who lives.
    pub(super) fn is_open_to_the_living(&self, id: RelationId) -> bool {
        self.slot
            .segment()
            .openers(id.index())
            .iter()
            .any(|slot| !self.slot.cluster().reap_if_dead(slot))
    }

    /// For the holder of the relation's lock or the table's, either of which keeps the entry's id.
    pub(crate) fn note_opened(&self, id: RelationId) -> Opened<'_> {
        let (segment, me) = (self.slot.segment(), self.slot.id());
        self.add(id);
        segment.id_holders(id.index()).insert(me);
        segment.openers(id.index()).insert(me);
        self.table.note_use(id);
        Opened { handles: self, id }
    }

    /// For a relation that this backend has open already.
    pub(super) fn keep_open(&self, id: RelationId) -> Opened<'_> {
        self.add(id);
        Opened { handles: self, id }
    }

    /// Runs `after_last` if nobody has the relation open any more, and it still exists.
    pub(super) fn close(&self, id: RelationId, after_last: impl FnOnce()) {
        if !self.remove(id) {
            return;
        }
        let (segment, me) = (self.slot.segment(), self.slot.id());
        if self.slot.ensure_live().is_ok() && segment.relation(id).is_some() {
            self.table.note_use(id);
            segment.openers(id.index()).remove(me);
            if !self.slot.segment().is_open(id) {
                self.timestamps.catch_up_on_times(id, Verdict::Doubtful);
                after_last();
            }
        }
        if !self.has_any_at(id.index()) {
            segment.id_holders(id.index()).remove(me);
        }
        self.close_idle_files();
    }

    /// Closes the files that this backend has no handle on. One that is deleted meanwhile would
    /// otherwise keep its disk space.
    pub fn close_idle_files(&self) {
        self.files.close_unless(|id| self.has(id));
    }
}

/// Keeps a relation open for the length of a call.
pub(crate) struct Opened<'a> {
    handles: &'a Handles,
    pub(crate) id: RelationId,
}

impl Drop for Opened<'_> {
    fn drop(&mut self) {
        self.handles.close(self.id, || {});
    }
}
