//! Syncing directories, and the files that a lost segment left in the data directory.

use super::sync::{cannot_sync, record_failure};
use crate::relation::{Location, Opening, leads_nowhere};
use crate::session::Session;
use crate::sys::standard_streams::StreamsPlugged;
use crate::{Error, Result};
use nix::fcntl::OFlag;
use pagepool_shmem::{RelationEntry, RelationId};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

/// Whether a file did not open because it is gone or closed to us, so that it holds no work of ours.
fn is_out_of_reach(error: &io::Error) -> bool {
    leads_nowhere(error) || error.kind() == ErrorKind::PermissionDenied
}

impl Session {
    pub(super) fn open_directory(&self, path: &Path) -> io::Result<File> {
        self.open_file(path.as_os_str().as_bytes(), OFlag::O_RDONLY | OFlag::O_DIRECTORY)
    }

    /// Makes sure that the names made in or removed from the data directory so far are on disk.
    pub(super) fn sync_directory(&self) -> Result<()> {
        let (header, dir) = (self.segment().header, self.cluster().dir());
        let covered = header.directory_changes.load(SeqCst);
        if header.directory_synced.load(SeqCst) < covered {
            self.sync_data(dir.file()).map_err(|source| Error::io("sync", dir.path(), source))?;
            header.directory_synced.fetch_max(covered, SeqCst);
        }
        Ok(())
    }

    /// Once for a file that was opened by path: syncs its directory, which its maker may not have.
    pub(super) fn sync_name(&self, id: RelationId, entry: &RelationEntry) -> Result<()> {
        if entry.name_is_synced.load(SeqCst) == 0 {
            let path = self.path_of(id);
            let dir = path.parent().unwrap_or(&path);
            match self.open_directory(dir).and_then(|dir| self.sync_data(&dir)) {
                Err(error) if !is_out_of_reach(&error) && !cannot_sync(&error) => {
                    return Err(Error::io("sync", dir, error));
                }
                _ => entry.name_is_synced.store(1, SeqCst),
            }
        }
        Ok(())
    }

    /// Once after a segment was lost: syncs every relation of the data directory, opened or not.
    pub(super) fn sync_legacy(&self) -> Result<()> {
        let (header, dir) = (self.segment().header, self.cluster().dir().path());
        if header.has_unsynced_legacy.load(SeqCst) == 0 {
            return Ok(());
        }
        let plugged = StreamsPlugged::now();
        let names = fs::read_dir(dir).and_then(Iterator::collect::<io::Result<Vec<_>>>);
        let names = names.map_err(|source| Error::io("list", dir, source))?;
        drop(plugged);
        for file in names.iter().filter(|it| it.file_type().is_ok_and(|kind| kind.is_file())) {
            if let Some(location) = file.file_name().to_str().and_then(Location::of_file) {
                self.sync_unopened(&location)?;
            }
        }
        header.directory_changes.fetch_add(1, SeqCst);
        header.has_unsynced_legacy.store(0, SeqCst);
        Ok(())
    }

    fn sync_unopened(&self, location: &Location) -> Result<()> {
        let file = match self.open_file(&location.bytes, OFlag::O_RDONLY) {
            Err(error) if is_out_of_reach(&error) => return Ok(()),
            file => file.map_err(|source| Error::io("open", &*location.label, source))?,
        };
        let Err(error) = self.sync_data(&file) else { return Ok(()) };
        // Linux reports it once, so it has to stick to an entry.
        let opened = self.open_relation(location, Opening::UNVERIFIED)?;
        record_failure(&self.segment().relations[opened.id.index()], &error);
        self.sync_file(opened.id)
    }
}
