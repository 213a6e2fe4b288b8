//! Whether the file that a path leads to is a relation's.

use crate::session::Session;
use crate::sys::identity::{identity, is_on_overlayfs, times};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use pagepool_shmem::limits::MAX_PATH;
use pagepool_shmem::{CopyUp, FileIdentity, RelationEntry, RelationId};
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::SeqCst;

/// An open file, as it was a moment ago.
pub(crate) struct FoundFile {
    pub(crate) identity: FileIdentity,
    pub(crate) metadata: Metadata,
}

/// Whether a path failed to open because it leads to no regular file.
pub(crate) fn leads_nowhere(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENOTDIR | libc::ELOOP | libc::EISDIR))
}

impl FoundFile {
    pub(crate) fn of(file: &File) -> io::Result<Self> {
        Ok(Self { identity: identity(file)?, metadata: file.metadata()? })
    }

    /// What a copy-up would do to `file`.
    pub(crate) fn copy_up(&self, file: &File) -> CopyUp {
        let is_writable = || {
            fcntl(file, FcntlArg::F_GETFL)
                .is_ok_and(|flags| flags & libc::O_ACCMODE != libc::O_RDONLY)
        };
        match self.metadata.nlink() {
            _ if !is_on_overlayfs(file) || is_writable() => CopyUp::Never,
            ..=1 => CopyUp::KeepsInode,
            _ => CopyUp::GetsNewInode,
        }
    }

    /// For a file at the path of `entry`: whether it is that entry's, or the copy that overlayfs has
    /// put in its place.
    pub(crate) fn belongs_to(&self, entry: &RelationEntry) -> bool {
        // The identity comes last, since whoever adopts a copy stores that first.
        self.is_copy_of(entry) || self.identity == entry.identity.get()
    }

    /// A new file that reuses the inode number passes too. The pool has never changed the old one, so
    /// that is the same as a change from outside, and it is read afresh.
    fn is_copy_of(&self, entry: &RelationEntry) -> bool {
        let has_same_inode = || {
            let known = entry.identity.get();
            (known.device, known.inode) == (self.identity.device, self.identity.inode)
        };
        let looks_the_same = || {
            (entry.has_loader() || self.metadata.len() == entry.length.load(SeqCst))
                && entry.times.has_modified(times(&self.metadata).modified)
        };
        match entry.copy_up() {
            CopyUp::Never => false,
            CopyUp::KeepsInode => has_same_inode(),
            CopyUp::GetsNewInode => looks_the_same(),
        }
    }
}

impl Session {
    /// Whether `path` leads to a file that `is_wanted`. When that cannot be told, it is taken to.
    pub(super) fn leads_to(&self, path: &[u8], is_wanted: impl FnOnce(FoundFile) -> bool) -> bool {
        let found = self.open_file(path, OFlag::O_RDONLY).and_then(|file| FoundFile::of(&file));
        found.map_or_else(|error| !leads_nowhere(&error), is_wanted)
    }

    /// Whether the path that the relation is known by still leads to its file.
    pub(crate) fn is_at_its_path(&self, id: RelationId) -> bool {
        let (segment, buffer) = (self.segment(), &mut [0; MAX_PATH]);
        let entry = &segment.relations[id.index()];
        self.leads_to(segment.paths[id.index()].get(buffer), |found| found.belongs_to(entry))
    }
}
