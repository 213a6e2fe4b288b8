//! Syncing files.
//!
//! When a write-back fails, Linux drops the data, tells each descriptor that was open once, and
//! tells later descriptors only if nobody has heard. So a failure is recorded for good, and a sync
//! whose maker died counts as failed unless it is repeated on a descriptor from before it.
//! The daemon keeps such *witnesses* for the length of each sync.

use super::files::Files;
use super::location::Access;
use super::redo::Sums;
use crate::cluster::control::{BackendRequest, SyncId, WITNESSES};
use crate::cluster::{Cluster, control};
use crate::error::{Error, Result};
use crate::slots::{Locked, OwnedSlot, Wait};
use crate::sys::faults;
use crate::sys::faults::Operation;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{RelationEntry, RelationId};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

/// Whether `sync` may yet begin, is under way, or was cut short and not repeated.
pub fn is_unresolved(cluster: &Cluster, sync: SyncId) -> bool {
    cluster.segment().relation(RelationId(sync.relation)).is_some_and(|entry| {
        // In this order: the sync is marked unresolved before its maker's lock is released.
        let may_be_starting =
            entry.sync_lock.owner().is_some() && entry.syncs_begun.load(SeqCst) <= sync.number;
        may_be_starting || entry.unresolved_sync.load(SeqCst) == sync.number
    })
}

/// Syncs files and directories, and records the results.
pub struct Syncs {
    pub(super) slot: OwnedSlot,
    pub(super) files: Rc<Files>,
    pub(super) sums: Rc<Sums>,
}

impl Syncs {
    /// Makes sure that everything written to the relation's file so far is on disk.
    pub(crate) fn sync_file(&self, id: RelationId) -> Result<()> {
        let entry = self.slot.segment().relation(id).ok_or(Error::Dropped)?;
        let needed = entry.writes.load(SeqCst);
        let is_done =
            || entry.synced.load(SeqCst) >= needed && entry.unresolved_sync.load(SeqCst) == 0;
        if !is_done() && !entry.has_loader() {
            let _locked = self.lock_syncs(id, entry)?;
            if !is_done() && entry.sync_error.load(SeqCst) == 0 {
                self.sync_name(id, entry)?;
                self.run_sync(id, entry)?;
            }
        }
        ensure_no_sync_error(self.slot.cluster(), id)
    }

    pub(crate) fn lock_syncs<'a>(
        &self,
        id: RelationId,
        entry: &'a RelationEntry,
    ) -> Result<Locked<'a>> {
        let what = || format!("a sync of relation {:?}", self.slot.cluster().relation_label(id));
        // `unresolved_sync` says all there is to know about a dead holder.
        let locked =
            self.slot.lock_without_repair(&mut Wait::default(), &entry.sync_lock, &what)?;
        self.slot.segment().relation(id).map(|_| locked).ok_or(Error::Dropped)
    }

    /// Leaves descriptors with the daemon, which cover our death in `sync`. Without a daemon the
    /// sync goes ahead all the same.
    fn leave_witnesses(&self, sync: SyncId) {
        let reopen = |_| self.files.reopen(RelationId(sync.relation), Access::ReadOnly).ok();
        let files: Vec<File> = (0..WITNESSES).map_while(reopen).collect();
        let descriptors: Vec<_> = files.iter().map(File::as_fd).collect();
        let _ = control::notify(
            self.slot.cluster().dir(),
            &BackendRequest::KeepWitnesses(sync),
            &descriptors,
        );
    }

    /// For the holder of the sync lock: syncs, and records the result.
    fn run_sync(&self, id: RelationId, entry: &RelationEntry) -> Result<()> {
        let covered = entry.writes.load(SeqCst);
        let of_sums = self.slot.while_syncing(|| self.sums.sync(id))?;
        of_sums.unwrap_or_else(|error| record_failure(entry, &error));
        let unresolved = entry.unresolved_sync.load(SeqCst);
        let number = entry.syncs_begun.load(SeqCst) + 1;
        if unresolved == 0 {
            self.leave_witnesses(SyncId { relation: id.0, number });
        }
        let open = match self.files.file(id, Access::ReadOnly) {
            Err(lost @ Error::FileReplaced { .. }) if unresolved == 0 => {
                return self.sync_file_system_of(id, entry).unwrap_or(Err(lost));
            }
            open => open?,
        };
        let witness = (unresolved != 0 && open.syncs_before >= unresolved).then(|| {
            let request = BackendRequest::Witness(SyncId { relation: id.0, number: unresolved });
            control::request_descriptor(self.slot.cluster().dir(), &request).map(File::from)
        });
        let witness = match witness.transpose() {
            // No write of the pool's is at stake.
            Err(_) if entry.was_writable.load(SeqCst) == 0 => None,
            witness => witness.map_err(|_| Error::SyncInterrupted {
                relation: self.slot.cluster().relation_label(id),
            })?,
        };
        entry.syncs_begun.store(number, SeqCst);
        if unresolved == 0 {
            entry.unresolved_sync.store(number, SeqCst);
        }
        point(Point::SyncStarted);
        let result = self.sync_data(witness.as_ref().unwrap_or(&open.file));
        point(Point::SyncReturned);
        match result {
            Ok(()) => entry.synced.store(covered, SeqCst),
            Err(error) if cannot_sync(&error) && !entry.has_unsynced_changes() => {
                entry.synced.store(covered, SeqCst)
            }
            Err(error) => record_failure(entry, &error),
        }
        entry.unresolved_sync.store(0, SeqCst);
        point(Point::SyncRecorded);
        Ok(())
    }

    /// Syncs a file that has left its path, whether it was deleted or only renamed, by syncing all
    /// of its file system. `None` if no directory above the path is on that one.
    fn sync_file_system_of(&self, id: RelationId, entry: &RelationEntry) -> Option<Result<()>> {
        let (path, device) = (self.slot.cluster().path_of(id), entry.identity.get().device);
        let mut above = path.ancestors().skip(1).filter_map(|dir| self.open_directory(dir).ok());
        let dir = above.find(|dir| dir.metadata().is_ok_and(|dir| dir.dev() == device))?;
        let covered = entry.writes.load(SeqCst);
        match self.slot.while_syncing(|| nix::unistd::syncfs(&dir)) {
            Ok(()) => entry.synced.store(covered, SeqCst),
            Err(errno) => record_failure(entry, &errno.into()),
        }
        Some(Ok(()))
    }

    /// Waits until what was written to a file or directory is on disk.
    pub(crate) fn sync_data(&self, file: &File) -> io::Result<()> {
        // This covers the file's length too, which is all of its metadata that matters here.
        self.slot.while_syncing(|| faults::perform(Operation::Sync, file, || file.sync_data()))
    }
}

/// Whether a sync failed because the file system is read-only, or has no such call.
pub(super) fn cannot_sync(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EROFS))
}

pub(crate) fn ensure_no_sync_error(cluster: &Cluster, id: RelationId) -> Result<()> {
    match cluster.segment().relations[id.index()].sync_error.load(SeqCst) {
        0 => Ok(()),
        errno => Err(Error::SyncFailed {
            relation: cluster.relation_label(id),
            source: io::Error::from_raw_os_error(errno as i32),
        }),
    }
}

pub(crate) fn record_failure(entry: &RelationEntry, error: &io::Error) {
    entry.sync_error.store(error.raw_os_error().unwrap_or(libc::EIO) as u32, SeqCst);
}
