//! Changing whether a relation is logged, and replaying its log after a failed sync.
//!
//! Both need the relation's pages out of the pool. If one fails or its maker dies, the fence against
//! loads stays up until the next holder of the relation's lock has settled the matter.

use super::discard::Doomed;
use super::resize::Resizer;
use crate::error::{Error, Result};
use crate::slots::OwnedSlot;
use crate::storage::{LockedRelation, LoggedFiles, Logging, RelationLocks, Syncs, WriteBack};
use pagepool_shmem::RelationId;
use std::rc::Rc;

/// Marks relations as logged or not.
pub struct Marker {
    pub(super) slot: OwnedSlot,
    pub(super) syncs: Rc<Syncs>,
    pub(super) logged: Rc<LoggedFiles>,
    pub(super) write_back: Rc<WriteBack>,
    pub(super) locks: Rc<RelationLocks>,
    pub(super) resizer: Rc<Resizer>,
}

impl Marker {
    /// What the relation is protected against now.
    pub fn logging(&self, id: RelationId) -> Result<Logging> {
        self.locks.relation_length(id)?;
        self.slot.segment().relation(id).map(Logging::of).ok_or(Error::Dropped)
    }

    /// Sets that, for one fork, to what `choose` makes of it. It waits until nobody holds any of its pages.
    pub(super) fn set_logging(
        &self,
        id: RelationId,
        choose: &dyn Fn(Logging) -> Logging,
    ) -> Result<()> {
        let now = self.logging(id)?;
        if choose(now) == now {
            return Ok(());
        }
        self.with_lock(id, |locked| {
            // Again, since somebody else may have changed it before the lock was ours.
            let (log, now) = (locked.entry.log(), Logging::of(locked.entry));
            let logging = choose(now);
            if logging == now {
                return Ok(());
            }
            let doomed = self.resizer.doom(id, locked, 0)?;
            // Checksums that are lost must not keep themselves from being turned off.
            if self.logged.sums.are_lost(id) {
                log.suspend_sums();
            }
            self.settled(id, locked, || {
                self.take_pages_out(&doomed)?;
                self.syncs.sync_file(id).and_then(|()| self.syncs.sync_directory())?;
                log.begin_marking();
                self.logged.change_mark(id, logging)
            })
        })
    }

    /// As `set_logging` for an overflow fork, which gets no less than its main fork has. Somebody else may be
    /// changing that.
    pub(super) fn follow(
        &self,
        fork: RelationId,
        main: RelationId,
        choose: &dyn Fn(Logging) -> Logging,
    ) -> Result<()> {
        loop {
            let logging = self.logging(main)?;
            self.set_logging(fork, &|now| choose(now).max(logging))?;
            if self.logging(main)? == logging {
                return Ok(());
            }
        }
    }

    /// Writes all that the log has for the relation to its file again.
    pub(super) fn replay(&self, id: RelationId) -> Result<()> {
        self.with_lock(id, |locked| {
            let doomed = self.resizer.doom(id, locked, 0)?;
            self.settled(id, locked, || {
                self.take_pages_out(&doomed).map(|()| locked.entry.log().begin_replay())
            })
        })
    }

    fn with_lock(
        &self,
        id: RelationId,
        work: impl Fn(&LockedRelation<'_>) -> Result<()>,
    ) -> Result<()> {
        self.slot.patiently(|| {
            let locked = self.locks.lock_relation(id)?;
            self.slot.ensure_takes_changes().and_then(|()| work(&locked))
        })
    }

    fn take_pages_out(&self, doomed: &Doomed<'_>) -> Result<()> {
        doomed
            .frames()
            .try_for_each(|frame| self.write_back.write_claimed(frame))
            .map(|()| doomed.cut(0))
    }

    /// Ends whatever `begin` has begun, or else leaves that to the next holder of the lock.
    fn settled(
        &self,
        id: RelationId,
        locked: &LockedRelation<'_>,
        begin: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        begin().and(self.logged.settle(id).inspect_err(|_| locked.entry.lock().demand_repair()))
    }
}
