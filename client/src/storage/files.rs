//! A backend's open descriptors: a small cache, so that any number of relations needs few.

use crate::relation::{Access, FoundFile, leads_nowhere};
use crate::session::Session;
use crate::sys::write_out::start_write_out;
use crate::{Error, Result};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::resource::{Resource, getrlimit};
use pagepool_shmem::RelationId;
use pagepool_shmem::limits::MAX_PATH;
use std::cell::{RefCell, RefMut};
use std::fs::File;
use std::io;
use std::sync::atomic::Ordering::SeqCst;

pub(super) struct OpenFile {
    id: RelationId,
    /// Of the entry, since an id can come round again.
    serial: u64,
    access: Access,
    pub(super) file: File,
    /// Syncs that had begun when it was opened. It hears of the failure of any later one.
    pub(super) syncs_before: u64,
    is_direct: bool,
}

fn set_direct(file: &File, is_direct: bool) -> nix::Result<()> {
    fcntl(file, FcntlArg::F_SETFL(if is_direct { OFlag::O_DIRECT } else { OFlag::empty() }))
        .map(drop)
}

impl OpenFile {
    /// Runs a read or write. Direct I/O takes whole pages only, so any other goes through the cache.
    #[inline]
    pub(super) fn transfer(
        &self,
        is_whole_pages: bool,
        io: impl FnOnce(&File) -> io::Result<()>,
    ) -> io::Result<()> {
        if is_whole_pages || !self.is_direct {
            return io(&self.file);
        }
        set_direct(&self.file, false)?;
        io(&self.file).and(set_direct(&self.file, true).map_err(Into::into))
    }
}

/// Most recently used first.
pub(crate) struct Files(RefCell<Vec<OpenFile>>);

impl Files {
    pub(crate) fn new() -> Self {
        let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft);
        Self(RefCell::new(Vec::with_capacity((limit / 8).clamp(4, 128) as usize)))
    }

    pub(crate) fn close(&self, id: RelationId) {
        self.0.borrow_mut().retain(|open| open.id != id);
    }
}

impl Session {
    /// Opens a file, giving up cached descriptors if the process has run out.
    pub(crate) fn open_file(&self, path: &[u8], flags: OFlag) -> io::Result<File> {
        loop {
            match self.cluster().dir().open_file(path, flags) {
                Err(error)
                    if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
                        && self.files.0.borrow_mut().pop().is_some() => {}
                result => return result,
            }
        }
    }

    fn is_current(&self, open: &OpenFile) -> bool {
        self.segment().relation(open.id).is_some_and(|it| it.serial.load(SeqCst) == open.serial)
    }

    /// Closes the files that this backend has no handle on. One that is deleted meanwhile would
    /// otherwise keep its disk space.
    pub(crate) fn close_idle_files(&self) {
        let is_wanted = |open: &OpenFile| self.is_current(open) && self.handles.has(open.id);
        self.files.0.borrow_mut().retain(is_wanted);
    }

    pub(crate) fn start_disk_writes(&self) {
        let files = self.files.0.borrow();
        files
            .iter()
            .filter(|open| open.access == Access::ReadWrite)
            .for_each(|open| start_write_out(&open.file));
    }

    /// Caches `file`, unless a descriptor that is as good is there.
    pub(crate) fn remember_file(&self, id: RelationId, file: File, access: Access) {
        if self.cached_file(id, access).is_none() {
            let entry = &self.segment().relations[id.index()];
            let (serial, syncs_before) =
                (entry.serial.load(SeqCst), entry.syncs_begun.load(SeqCst));
            let mut files = self.files.0.borrow_mut();
            files.retain(|open| open.id != id && self.is_current(open));
            if files.len() == files.capacity() {
                files.pop();
            }
            let is_direct = self.segment().header.direct_io.load(SeqCst) != 0
                && set_direct(&file, true).is_ok();
            files.insert(0, OpenFile { id, serial, access, file, syncs_before, is_direct });
        }
    }

    #[inline]
    fn cached_file(&self, id: RelationId, access: Access) -> Option<RefMut<'_, OpenFile>> {
        let mut files = self.files.0.borrow_mut();
        let serial = self.segment().relations[id.index()].serial.load(SeqCst);
        let serves = |open: &OpenFile| {
            open.id == id
                && open.serial == serial
                && (open.access == access || access == Access::ReadOnly)
        };
        let index = files.iter().position(serves)?;
        if index > 0 {
            files[..=index].rotate_right(1);
        }
        Some(RefMut::map(files, |files| &mut files[0]))
    }

    /// A descriptor of the relation's file. Drop it before asking for another.
    #[inline]
    pub(super) fn file(&self, id: RelationId, access: Access) -> Result<RefMut<'_, OpenFile>> {
        loop {
            if let Some(open) = self.cached_file(id, access) {
                return Ok(open);
            }
            self.remember_file(id, self.reopen(id, access)?, access);
        }
    }

    /// Opens the relation's file afresh, and makes sure that it is still the same one.
    #[cold]
    pub(super) fn reopen(&self, id: RelationId, access: Access) -> Result<File> {
        if let Some(file) = self.temporaries.reopen(id) {
            return file.map_err(|source| self.file_error("open", id, source));
        }
        let segment = self.segment();
        let entry = segment.relation(id).ok_or(Error::Dropped)?;
        let buffer = &mut [0; MAX_PATH];
        let path = segment.paths[id.index()].get(buffer);
        let opened = self.open_file(path, access.flags());
        let opened = opened.and_then(|file| Ok((FoundFile::of(&file)?.belongs_to(entry), file)));
        segment.relation(id).ok_or(Error::Dropped)?;
        match opened {
            Ok((true, file)) => Ok(file),
            Err(error) if !leads_nowhere(&error) => Err(self.file_error("open", id, error)),
            _ => Err(Error::FileReplaced {
                relation: self.relation_label(id),
                path: self.path_of(id),
            }),
        }
    }

    #[cold]
    pub(crate) fn file_error(
        &self,
        action: &'static str,
        id: RelationId,
        source: io::Error,
    ) -> Error {
        Error::io(action, self.path_of(id), source)
    }
}
