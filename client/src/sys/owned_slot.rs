//! Ownership of a slot, proved by its byte of the segment's file.

use super::file_lock::HeldLock;
use super::futex;
use crate::cluster::Cluster;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{Latches, Segment, SlotId, UndoLog};
use std::io;

/// A slot that this process alone may use. It is clean when taken and is cleaned when dropped.
pub(crate) struct OwnedSlot {
    // Copies of the cluster's views, so that a hit follows no further pointer. They are lent out
    // only for as long as `self`, which keeps the mapping alive.
    segment: Segment<'static>,
    latches: Latches<'static>,
    undo_log: UndoLog<'static>,
    _lock: HeldLock,
    cluster: Cluster,
}

impl OwnedSlot {
    /// Takes `slot` unless a live process has it, first reaping any dead one.
    pub(crate) fn take(cluster: &Cluster, slot: SlotId) -> io::Result<Option<Self>> {
        let Some(lock) = cluster.slot_locks().try_lock(cluster.token(), slot)? else {
            return Ok(None);
        };
        point(Point::SlotLocked);
        let segment = cluster.mapping().segment;
        let (latches, undo_log) = (segment.latches(slot), segment.undo_log(slot));
        let owned_slot = Self { segment, latches, undo_log, _lock: lock, cluster: cluster.clone() };
        owned_slot.clean();
        Ok(Some(owned_slot))
    }

    fn clean(&self) {
        if self.latches.slot().is_taken() {
            // SAFETY: we hold the slot's lock, so its backend is dead, or is this one and has no
            // guard left that could borrow from it.
            unsafe { self.segment.reap(self.latches.me(), &futex::wake) };
        }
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

    pub(crate) fn cluster(&self) -> &Cluster {
        &self.cluster
    }
}

impl Drop for OwnedSlot {
    fn drop(&mut self) {
        self.clean();
    }
}
