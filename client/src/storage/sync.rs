//! Syncing files.
//!
//! When a write-back fails, Linux drops the data, tells each descriptor that was open once, and
//! tells later descriptors only if nobody has heard. So a failure is recorded for good, and a sync
//! whose maker died counts as failed unless it is repeated on a descriptor from before it.

use super::io;
use crate::relation::Access;
use crate::session::Session;
use crate::wait::Wait;
use crate::{Error, Result};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{RelationEntry, RelationId};
use std::sync::atomic::Ordering::SeqCst;

impl Session {
    /// Makes sure that everything written to the relation's file so far is on disk.
    pub(crate) fn sync_file(&self, id: RelationId) -> Result<()> {
        let entry = self.segment().relation(id).ok_or(Error::Dropped)?;
        let needed = entry.writes.load(SeqCst);
        let is_done =
            || entry.synced.load(SeqCst) >= needed && entry.unresolved_sync.load(SeqCst) == 0;
        if !is_done() {
            let what = || format!("a sync of relation {:?}", self.relation_label(id));
            let locked = self.lock(&mut Wait::default(), &entry.sync_lock, &what)?;
            if locked.needs_repair() {
                // `unresolved_sync` says all there is to know about the dead holder.
                locked.repaired();
            }
            self.segment().relation(id).ok_or(Error::Dropped)?;
            if !is_done() && entry.sync_error.load(SeqCst) == 0 {
                self.run_sync(id, entry)?;
            }
        }
        match entry.sync_error.load(SeqCst) {
            0 => Ok(()),
            errno => Err(Error::SyncFailed {
                relation: self.relation_label(id),
                source: std::io::Error::from_raw_os_error(errno as i32),
            }),
        }
    }

    /// For the holder of the sync lock: syncs, and records the result.
    fn run_sync(&self, id: RelationId, entry: &RelationEntry) -> Result<()> {
        let open = self.file(id, Access::ReadOnly)?;
        let unresolved = entry.unresolved_sync.load(SeqCst);
        if unresolved != 0 && open.syncs_before >= unresolved {
            return Err(Error::SyncInterrupted { relation: self.relation_label(id) });
        }
        let covered = entry.writes.load(SeqCst);
        let number = entry.syncs_begun.fetch_add(1, SeqCst) + 1;
        if unresolved == 0 {
            entry.unresolved_sync.store(number, SeqCst);
        }
        point(Point::SyncStarted);
        let result = io::sync(&open.file);
        point(Point::SyncReturned);
        match result {
            Ok(()) => entry.synced.store(covered, SeqCst),
            Err(error) => {
                entry.sync_error.store(error.raw_os_error().unwrap_or(libc::EIO) as u32, SeqCst)
            }
        }
        entry.unresolved_sync.store(0, SeqCst);
        point(Point::SyncRecorded);
        Ok(())
    }

    /// Makes sure that the names made in or removed from the data directory so far are on disk.
    pub(super) fn sync_directory(&self) -> Result<()> {
        let (header, dir) = (self.segment().header, self.cluster().dir());
        let covered = header.directory_changes.load(SeqCst);
        if header.directory_synced.load(SeqCst) < covered {
            dir.file().sync_all().map_err(|source| Error::io("sync", dir.path(), source))?;
            header.directory_synced.fetch_max(covered, SeqCst);
        }
        Ok(())
    }
}
