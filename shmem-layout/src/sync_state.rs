//! How much of a relation's file is known to be on disk.

use crate::atomic::Ordering::SeqCst;
use crate::atomic::{AtomicU32, AtomicU64};
use crate::lock::Lock;

/// The counts of one file's changes and syncs.
#[repr(C)]
pub struct SyncState {
    writes: AtomicU64,
    /// The value of `writes` that a sync has covered.
    synced: AtomicU64,
    /// A value of `writes` up to which all that is unsynced is the work of others than this segment.
    inherited: AtomicU64,
    lock: Lock,
    begun: AtomicU64,
    unresolved: AtomicU64,
    error: AtomicU32,
    name_is_synced: AtomicU32,
}

impl SyncState {
    pub(crate) fn reset(&self) {
        self.cover(self.writes());
        self.clear_trouble();
        self.set_name_synced(false);
    }

    /// Held during a sync, since Linux reports a failure to only one of two that overlap.
    pub fn lock(&self) -> &Lock {
        &self.lock
    }

    /// Counts changes to the file.
    pub fn writes(&self) -> u64 {
        self.writes.load(SeqCst)
    }

    /// After a change, so that a sync that reads the new count also covers the change.
    pub fn count_write(&self) {
        self.writes.fetch_add(1, SeqCst);
    }

    /// Takes note that somebody else may have changed the file and not synced it.
    pub fn inherit_changes(&self) {
        let before = self.writes.fetch_add(1, SeqCst);
        if before <= self.synced.load(SeqCst).max(self.inherited.load(SeqCst)) {
            self.inherited.store(before + 1, SeqCst);
        }
    }

    /// Whether a sync has covered so many changes.
    pub fn covers(&self, writes: u64) -> bool {
        self.synced.load(SeqCst) >= writes && self.unresolved().is_none()
    }

    /// Whether this segment has changed the file since the last sync.
    pub fn has_unsynced_changes(&self) -> bool {
        self.writes() > self.synced.load(SeqCst).max(self.inherited.load(SeqCst))
    }

    /// Whether a sync is due for other programs' changes alone.
    pub fn has_only_inherited_changes(&self) -> bool {
        self.synced.load(SeqCst) < self.inherited.load(SeqCst)
            && !self.has_unsynced_changes()
            && !self.has_trouble()
    }

    /// The number of the last sync that began.
    pub fn begun(&self) -> u64 {
        self.begun.load(SeqCst)
    }

    /// The number of the first sync whose result is not known.
    pub fn unresolved(&self) -> Option<u64> {
        Some(self.unresolved.load(SeqCst)).filter(|&number| number != 0)
    }

    /// For the holder of the lock, just before the sync of this number.
    pub fn begin(&self, number: u64) {
        self.begun.store(number, SeqCst);
        if self.unresolved().is_none() {
            self.unresolved.store(number, SeqCst);
        }
    }

    /// For the holder of the lock, once it has recorded any failure.
    pub fn resolve(&self) {
        self.unresolved.store(0, SeqCst);
    }

    /// For the holder of the lock: the first `writes` changes are on disk.
    pub fn cover(&self, writes: u64) {
        self.synced.store(writes, SeqCst);
    }

    /// The error number of a failed sync. It sticks.
    #[inline]
    pub fn error(&self) -> Option<i32> {
        Some(self.error.load(SeqCst) as i32).filter(|&errno| errno != 0)
    }

    /// Records that.
    pub fn fail(&self, errno: i32) {
        self.error.store(errno as u32, SeqCst);
    }

    /// Whether a sync has failed, or its result is not known.
    pub fn has_trouble(&self) -> bool {
        self.error().is_some() || self.unresolved().is_some()
    }

    /// For the holder of the lock: forgets both.
    pub fn clear_trouble(&self) {
        self.resolve();
        self.error.store(0, SeqCst);
    }

    /// Whether the directory that names the file needs no sync of its own.
    pub fn name_is_synced(&self) -> bool {
        self.name_is_synced.load(SeqCst) != 0
    }

    /// Sets that.
    pub fn set_name_synced(&self, is_synced: bool) {
        self.name_is_synced.store(is_synced.into(), SeqCst);
    }
}
