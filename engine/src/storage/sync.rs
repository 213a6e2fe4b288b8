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
use crate::sys::gentle_file::GentleFile;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{RelationEntry, RelationId};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::rc::Rc;

/// Whether `sync` may yet begin, is under way, or was cut short and not repeated.
pub fn is_unresolved(cluster: &Cluster, sync: SyncId) -> bool {
    cluster.segment().relation(RelationId(sync.relation)).is_some_and(|entry| {
        // In this order: the sync is marked unresolved before its maker's lock is released.
        let may_be_starting =
            entry.syncs().lock().owner().is_some() && entry.syncs().begun() <= sync.number;
        may_be_starting || entry.syncs().unresolved() == Some(sync.number)
    })
}

/// A file of a relation. Each has every other number for its syncs, so that a witness is never taken
/// for one of the other file.
#[derive(Clone, Copy, PartialEq)]
enum Part {
    Pages,
    Sums,
}

impl Part {
    fn of_sync(number: u64) -> Self {
        if number.is_multiple_of(2) { Self::Pages } else { Self::Sums }
    }

    fn sync_after(self, number: u64) -> u64 {
        number + if Self::of_sync(number) == self { 2 } else { 1 }
    }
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
        let needed = entry.syncs().writes();
        let is_done = || entry.syncs().covers(needed);
        if !is_done() && !entry.has_loader() {
            let _locked = self.lock_syncs(id, entry)?;
            if !is_done() && entry.syncs().error().is_none() {
                self.sync_name(id, entry)?;
                self.sync_parts(id, entry)?;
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
        // The unresolved sync says all there is to know about a dead holder.
        let locked =
            self.slot.lock_without_repair(&mut Wait::default(), entry.syncs().lock(), &what)?;
        self.slot.segment().relation(id).map(|_| locked).ok_or(Error::Dropped)
    }

    /// Leaves descriptors with the daemon, which cover our death in `sync`. Without a daemon the
    /// sync goes ahead all the same.
    fn leave_witnesses(&self, sync: SyncId) {
        let id = RelationId(sync.relation);
        let reopen = |_| match Part::of_sync(sync.number) {
            Part::Pages => {
                Some(Box::new(self.files.reopen(id, Access::ReadOnly).ok()?) as Box<dyn AsFd>)
            }
            Part::Sums => Some(Box::new(self.sums.reopen(id).ok()?) as _),
        };
        let files = Vec::from_iter((0..WITNESSES).map_while(reopen));
        let descriptors = Vec::from_iter(files.iter().map(AsFd::as_fd));
        let _ = control::notify(
            self.slot.cluster().dir(),
            &BackendRequest::KeepWitnesses(sync),
            &descriptors,
        );
    }

    /// For the holder of the sync lock: syncs the relation's files, and records the result.
    fn sync_parts(&self, id: RelationId, entry: &RelationEntry) -> Result<()> {
        let covered = entry.syncs().writes();
        // A sync that was cut short comes first, since there is room to remember only one.
        let parts = match Part::of_sync(entry.syncs().unresolved().unwrap_or(0)) {
            Part::Pages => [Part::Pages, Part::Sums],
            Part::Sums => [Part::Sums, Part::Pages],
        };
        for part in parts {
            if part == Part::Pages || self.sums.are_kept(id) && !self.sums.are_lost(id) {
                self.sync_part(id, entry, part)?;
            }
            entry.syncs().resolve();
        }
        if entry.syncs().error().is_none() {
            entry.syncs().cover(covered);
        }
        point(Point::SyncRecorded);
        Ok(())
    }

    fn sync_part(&self, id: RelationId, entry: &RelationEntry, part: Part) -> Result<()> {
        let is_repeated = entry.syncs().unresolved().is_some();
        let number = part.sync_after(entry.syncs().begun());
        let sync = SyncId { relation: id.0, number };
        if !is_repeated {
            self.leave_witnesses(sync);
        }
        let run = |file: &File, syncs_before| self.run_sync(sync, entry, file, syncs_before);
        if part == Part::Sums {
            return self.sums.with_descriptor(id, run)?;
        }
        match self.files.file(id, Access::ReadOnly) {
            Err(lost @ Error::FileReplaced { .. }) if !is_repeated => {
                self.sync_file_system_of(id, entry).ok_or(lost)
            }
            open => open.and_then(|open| run(&open.file, open.syncs_before)),
        }
    }

    /// Syncs `file`, which was opened when `syncs_before` syncs had begun, or else a witness.
    fn run_sync(
        &self,
        sync: SyncId,
        entry: &RelationEntry,
        file: &File,
        syncs_before: u64,
    ) -> Result<()> {
        let unresolved = entry.syncs().unresolved().filter(|&number| syncs_before >= number);
        let witness = unresolved.map(|number| {
            let request = BackendRequest::Witness(SyncId { number, ..sync });
            control::request_descriptor(self.slot.cluster().dir(), &request)
                .map(GentleFile::received)
        });
        let witness = match witness.transpose() {
            // No write of the pool's is at stake.
            Err(_) if !entry.was_writable() => None,
            witness => witness.map_err(|_| Error::SyncInterrupted {
                relation: self.slot.cluster().relation_label(RelationId(sync.relation)),
            })?,
        };
        entry.syncs().begin(sync.number);
        point(Point::SyncStarted);
        let result = self.sync_data(witness.as_deref().unwrap_or(file));
        point(Point::SyncReturned);
        match result {
            Err(error) if !cannot_sync(&error) || entry.syncs().has_unsynced_changes() => {
                record_failure(entry, &error)
            }
            _ => {}
        }
        Ok(())
    }

    /// Syncs a file that has left its path, whether it was deleted or only renamed, by syncing all
    /// of its file system. `None` if no directory above the path is on that one.
    fn sync_file_system_of(&self, id: RelationId, entry: &RelationEntry) -> Option<()> {
        let (path, device) = (self.slot.cluster().path_of(id), entry.identity().device);
        let mut above = path.ancestors().skip(1).filter_map(|dir| self.open_directory(dir).ok());
        let dir = above.find(|dir| dir.metadata().is_ok_and(|dir| dir.dev() == device))?;
        if let Err(errno) = self.slot.while_syncing(|| nix::unistd::syncfs(&dir)) {
            record_failure(entry, &errno.into());
        }
        Some(())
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
    match cluster.segment().relations[id.index()].syncs().error() {
        None => Ok(()),
        Some(errno) => Err(Error::SyncFailed {
            relation: cluster.relation_label(id),
            source: io::Error::from_raw_os_error(errno),
        }),
    }
}

pub(crate) fn record_failure(entry: &RelationEntry, error: &io::Error) {
    entry.syncs().fail(error.raw_os_error().unwrap_or(libc::EIO));
}
