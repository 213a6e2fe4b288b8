//! The parts with which one backend reaches pages.

use super::hit::Hits;
use super::miss::Misses;
use super::open_batch::OpenBatch;
use crate::error::{Error, Result};
use crate::pools::{Pools, Tracer};
use crate::slots::OwnedSlot;
use crate::storage::Storage;
use std::cell::OnceCell;
use std::rc::Rc;

/// One backend's way to pages.
pub struct Pages {
    pub(crate) hits: Hits,
    pub(crate) batch: OpenBatch,
    /// The same in the backend's local segment, from its first temporary relation on.
    pub(crate) local: OnceCell<Rc<Pages>>,
}

impl Pages {
    pub(crate) fn new(slot: &OwnedSlot, storage: &Storage, pools: &Rc<Pools>) -> Self {
        let misses = Misses {
            slot: slot.clone(),
            locks: storage.locks.clone(),
            io: storage.io.clone(),
            log: storage.log.clone(),
            sums: storage.logged.sums.clone(),
            write_back: storage.write_back.clone(),
            pools: pools.clone(),
            tracer: Tracer::new(slot),
        };
        Self {
            hits: Hits { slot: slot.clone(), pools: pools.clone(), misses },
            batch: OpenBatch::new(slot, storage, pools),
            local: OnceCell::new(),
        }
    }

    /// Fails, naming `action`, if this backend has a batch open.
    pub fn ensure_no_batch(&self, action: &'static str) -> Result<()> {
        self.batch.ensure_closed(action)
    }

    /// Fails unless `other` is this, or its local twin.
    pub fn ensure_owns(&self, other: &Pages) -> Result<()> {
        let is_local = self.local.get().is_some_and(|local| std::ptr::eq(&**local, other));
        if std::ptr::eq(self, other) || is_local { Ok(()) } else { Err(Error::WrongBackend) }
    }
}
