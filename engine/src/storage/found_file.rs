//! Whether the file that a path leads to is a relation's.

use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::sys::identity::{identity, is_on_overlayfs, times};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use pagepool_shmem::{CopyUp, FileIdentity, RelationEntry};
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;

/// An open file, as it was a moment ago.
pub(crate) struct FoundFile {
    pub(crate) identity: FileIdentity,
    pub(crate) metadata: Metadata,
    pub(crate) is_on_overlayfs: bool,
}

/// Whether a path failed to open because it leads to no regular file.
pub(crate) fn leads_nowhere(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENOTDIR | libc::ELOOP | libc::EISDIR))
}

impl FoundFile {
    pub(crate) fn of(file: &File) -> io::Result<Self> {
        Ok(Self {
            identity: identity(file)?,
            metadata: file.metadata()?,
            is_on_overlayfs: is_on_overlayfs(file),
        })
    }

    /// The regular file `name` of the data directory, if there is one.
    pub(crate) fn at(dir: &DataDir, name: &str) -> Result<Option<Self>> {
        match dir.open_users_file(name.as_bytes(), OFlag::O_RDONLY).and_then(|file| Self::of(&file))
        {
            Ok(found) => Ok(Some(found).filter(|found| found.metadata.is_file())),
            Err(error) if leads_nowhere(&error) => Ok(None),
            Err(error)
                if matches!(error.raw_os_error(), Some(libc::ENAMETOOLONG | libc::ENXIO)) =>
            {
                Ok(None)
            }
            Err(error) => Err(Error::io("open", dir.path().join(name), error)),
        }
    }

    /// What a copy-up would do to `file`.
    pub(crate) fn copy_up(&self, file: &File) -> CopyUp {
        let is_writable = || {
            fcntl(file, FcntlArg::F_GETFL)
                .is_ok_and(|flags| flags & libc::O_ACCMODE != libc::O_RDONLY)
        };
        match self.metadata.nlink() {
            _ if !self.is_on_overlayfs || is_writable() => CopyUp::Never,
            ..=1 => CopyUp::KeepsInode,
            _ => CopyUp::GetsNewInode,
        }
    }

    /// For a file at the path of `entry`: whether it is that entry's, or the copy that overlayfs has
    /// put in its place.
    pub(crate) fn belongs_to(&self, entry: &RelationEntry) -> bool {
        // The identity comes last, since whoever adopts a copy stores that first.
        self.is_copy_of(entry) || self.identity == entry.identity()
    }

    /// A new file that reuses the inode number passes too. The pool has never changed the old one, so
    /// that is the same as a change from outside, and it is read afresh.
    fn is_copy_of(&self, entry: &RelationEntry) -> bool {
        let has_same_inode = || {
            let known = entry.identity();
            (known.device, known.inode) == (self.identity.device, self.identity.inode)
        };
        let looks_the_same = || {
            (entry.has_loader() || self.metadata.len() == entry.length())
                && entry.times().has_modified(times(&self.metadata).modified)
        };
        match entry.copy_up() {
            CopyUp::Never => false,
            CopyUp::KeepsInode => has_same_inode(),
            CopyUp::GetsNewInode => looks_the_same(),
        }
    }
}
