//! Making room in a full relation table, by forgetting a relation that nobody has open.

use super::resize::Resizer;
use crate::error::{Error, Result};
use crate::pools::Pools;
use crate::slots::{OwnedSlot, Patience, Wait};
use crate::storage::{DirtyPages, RelationLocks, Syncs, WriteBack};
use pagepool_shmem::{Intent, RelationEntry, RelationId, RelationKind};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

/// Its users open it again when it is gone, so a mirror can make way even while it is open.
fn is_mirror(entry: &RelationEntry) -> bool {
    entry.kind() == RelationKind::Mirror
}

/// Frees entries of the relation table.
pub struct Reclaimer {
    pub(super) slot: OwnedSlot,
    pub(super) syncs: Rc<Syncs>,
    pub(super) write_back: Rc<WriteBack>,
    pub(super) locks: Rc<RelationLocks>,
    pub(super) pools: Rc<Pools>,
    pub(super) resizer: Rc<Resizer>,
}

impl Reclaimer {
    /// Runs `enter` again if the relation table is full and an entry can be freed.
    pub(crate) fn making_room<T>(&self, enter: impl Fn() -> Result<T>) -> Result<T> {
        let wait = &mut Wait::default();
        loop {
            let full = match enter() {
                Err(full @ Error::LimitReached { .. }) => full,
                entered => return entered,
            };
            match self.reclaim_one() {
                Some(true) => {}
                _ if self.slot.cluster().reap_dead() > 0 => {}
                Some(false) if !wait.is_over(&self.slot) => wait.back_off(),
                // Another backend may have freed the last one that could be.
                _ => return enter().map_err(|_| full),
            }
        }
    }

    /// Frees the entry that is least likely to be missed, among those that can be freed. `false` if
    /// those are all busy for the moment, and `None` if there is none.
    fn reclaim_one(&self) -> Option<bool> {
        let rank = |entry: &RelationEntry| {
            let id =
                entry.id().filter(|&id| !self.slot.segment().is_open(id) || is_mirror(entry))?;
            let is_troubled = entry.is_failing() || entry.syncs().has_trouble();
            let is_kept = !self.pools.evicts(self.slot.segment().home_of(entry));
            Some(Reverse((
                self.slot.segment().is_open(id),
                is_troubled,
                is_kept,
                entry.last_used(),
                id,
            )))
        };
        let mut ranked =
            BinaryHeap::from_iter(self.slot.segment().used_relations().iter().filter_map(rank));
        let mut outcome = None;
        while let Some(Reverse((.., id))) = ranked.pop() {
            match self.reclaim(id) {
                Ok(true) | Err(Error::Dropped) => return Some(true),
                Ok(false) | Err(Error::LockTimeout { .. }) => outcome = Some(false),
                Err(_) => {}
            }
        }
        outcome
    }

    /// `false` if the relation is in use after all.
    pub(super) fn reclaim(&self, id: RelationId) -> Result<bool> {
        let entry = self.slot.segment().relation(id).ok_or(Error::Dropped)?;
        let needs_sync = || entry.syncs().has_unsynced_changes() || entry.syncs().has_trouble();
        // With no lock held, since no checkpoint will come back to the file afterwards.
        self.write_back.write_back(&DirtyPages(&self.slot).of(id), Patience::Try)?;
        if needs_sync() {
            self.syncs.sync_file(id)?;
        }
        let Some(locked) = self.locks.try_lock_relation(id)? else { return Ok(false) };
        // First, so that an opener either sees this or is seen here.
        entry.set_leaving(true);
        let forget = || {
            if self.slot.segment().is_open(id) && !is_mirror(entry) {
                return Ok(false);
            }
            let doomed = self.resizer.doom(id, &locked, 0)?;
            let is_clean = doomed.frames().all(|frame| !self.slot.descriptor(frame).is_dirty());
            if !is_clean || needs_sync() && !entry.has_loader() {
                return Ok(false);
            }
            self.locks.logged.redo.renew_base(id)?;
            self.slot.segment().header.reclaims.fetch_add(1, SeqCst);
            self.resizer.carry_out(id, &doomed, Intent::Forget).map(|()| true)
        };
        let outcome = forget();
        entry.set_leaving(false);
        outcome
    }
}
