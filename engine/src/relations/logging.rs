//! Changing whether a relation is logged, and replaying its log after a failed sync.
//!
//! Both need the relation's pages out of the pool. If one fails or its maker dies, the fence against
//! loads stays up until the next holder of the relation's lock has settled the matter.

use super::resize::Resizer;
use crate::error::{Error, Result};
use crate::slots::OwnedSlot;
use crate::storage::{LoggedFiles, Logging, RelationLocks, Syncs, WriteBack};
use pagepool_shmem::{RelationEntry, RelationId};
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

    /// Sets that, for one fork. It waits until nobody holds any of its pages.
    pub fn set_logging(&self, id: RelationId, logging: Logging) -> Result<()> {
        if self.logging(id)? == logging {
            return Ok(());
        }
        self.with_pages_out(id, |entry| {
            if Logging::of(entry) == logging {
                return Ok(());
            }
            self.syncs.sync_file(id).and_then(|()| self.syncs.sync_directory())?;
            entry.log().begin_marking();
            self.logged.change_mark(id, logging)
        })
    }

    /// Gives an overflow fork the logging of its main fork, which somebody else may be changing.
    pub(super) fn follow(&self, fork: RelationId, main: RelationId) -> Result<()> {
        loop {
            let logging = self.logging(main)?;
            self.set_logging(fork, logging)?;
            if self.logging(main)? == logging {
                return Ok(());
            }
        }
    }

    /// Writes all that the log has for the relation to its file again.
    pub(super) fn replay(&self, id: RelationId) -> Result<()> {
        self.with_pages_out(id, |entry| {
            entry.log().begin_replay();
            Ok(())
        })
    }

    fn with_pages_out(
        &self,
        id: RelationId,
        begin: impl Fn(&RelationEntry) -> Result<()>,
    ) -> Result<()> {
        self.slot.patiently(|| {
            let locked = self.locks.lock_relation(id)?;
            self.slot.ensure_takes_changes()?;
            let doomed = self.resizer.doom(id, &locked, 0)?;
            doomed.frames().try_for_each(|frame| self.write_back.write_claimed(frame))?;
            doomed.cut(0);
            let begun = begin(locked.entry);
            begun.and(self.logged.settle(id).inspect_err(|_| locked.entry.lock().demand_repair()))
        })
    }
}
