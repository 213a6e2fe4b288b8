//! Syncing directories.

use super::found_file::leads_nowhere;
use super::sync::{Syncs, cannot_sync};
use crate::error::{Error, Result};
use nix::fcntl::OFlag;
use pagepool_shmem::{RelationEntry, RelationId};
use std::fs::File;
use std::io;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

/// Whether a file did not open because it is gone or closed to us, so that it holds no work of ours.
pub(crate) fn is_out_of_reach(error: &io::Error) -> bool {
    leads_nowhere(error) || error.kind() == ErrorKind::PermissionDenied
}

impl Syncs {
    pub(super) fn open_directory(&self, path: &Path) -> io::Result<File> {
        self.files.open_own_file(path.as_os_str().as_bytes(), OFlag::O_RDONLY | OFlag::O_DIRECTORY)
    }

    /// Makes sure that the names made in or removed from the data directory so far are on disk.
    pub(crate) fn sync_directory(&self) -> Result<()> {
        let (header, dir) = (self.slot.segment().header, self.slot.cluster().dir());
        let covered = header.directory_changes.load(SeqCst);
        if header.directory_synced.load(SeqCst) < covered {
            self.sync_data(dir.file()).map_err(|source| Error::io("sync", dir.path(), source))?;
            header.directory_synced.fetch_max(covered, SeqCst);
        }
        Ok(())
    }

    /// Once for a file that was opened by path: syncs its directory, which its maker may not have.
    pub(super) fn sync_name(&self, id: RelationId, entry: &RelationEntry) -> Result<()> {
        if !entry.syncs().name_is_synced() {
            let path = self.slot.cluster().path_of(id);
            let dir = path.parent().unwrap_or(&path);
            match self.open_directory(dir).and_then(|dir| self.sync_data(&dir)) {
                Err(error) if !is_out_of_reach(&error) && !cannot_sync(&error) => {
                    return Err(Error::io("sync", dir, error));
                }
                _ => entry.syncs().set_name_synced(true),
            }
        }
        Ok(())
    }
}
