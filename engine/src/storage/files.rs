//! A backend's open descriptors: a small cache, so that any number of relations needs few.

use super::directory::sums_file::read_padded;
use super::directory::{Directory, Inode};
use super::found_file::{FoundFile, leads_nowhere};
use super::location::{Access, Location};
use crate::error::Result;
use crate::slots::OwnedSlot;
use crate::sys::gentle_file::GentleFile;
use crate::sys::write_out::start_write_out;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::resource::{Resource, getrlimit};
use pagepool_shmem::{FileIdentity, RelationId, Tag};
use std::cell::{RefCell, RefMut};
use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

pub(crate) struct OpenFile {
    id: RelationId,
    /// Of the entry, since an id can come round again.
    serial: u64,
    access: Access,
    pub(crate) file: GentleFile,
    /// Syncs that had begun when it was opened. It hears of the failure of any later one.
    pub(super) syncs_before: u64,
    pub(super) is_direct: bool,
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

/// The descriptors of one backend.
pub struct Files {
    slot: OwnedSlot,
    directory: Rc<Directory>,
    /// Most recently used first.
    cache: RefCell<Vec<OpenFile>>,
    /// The files of temporary relations, which have no name to open them by.
    nameless: RefCell<HashMap<RelationId, GentleFile>>,
}

impl Files {
    pub(super) fn new(slot: &OwnedSlot, directory: &Rc<Directory>) -> Self {
        let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft);
        let cache = RefCell::new(Vec::with_capacity((limit / 8).clamp(4, 128) as usize));
        Self {
            slot: slot.clone(),
            directory: directory.clone(),
            cache,
            nameless: RefCell::default(),
        }
    }

    pub(crate) fn close(&self, id: RelationId) {
        self.cache.borrow_mut().retain(|open| open.id != id);
    }

    /// Keeps the file of a temporary relation open, or with `None` lets it go.
    pub(crate) fn set_nameless(&self, id: RelationId, file: Option<GentleFile>) {
        let mut nameless = self.nameless.borrow_mut();
        nameless.remove(&id);
        nameless.extend(file.map(|file| (id, file)));
    }

    /// Opens a file that is or may be a relation's.
    pub(crate) fn open_file(&self, path: &[u8], flags: OFlag) -> io::Result<GentleFile> {
        self.making_room(|| self.slot.cluster().dir().open_users_file(path, flags))
    }

    /// Opens a file that only pagepool uses, or a directory.
    pub(super) fn open_own_file(&self, path: &[u8], flags: OFlag) -> io::Result<File> {
        self.making_room(|| self.slot.cluster().dir().open_file(path, flags))
    }

    /// Gives up cached descriptors if the process has run out.
    fn making_room<T>(&self, open: impl Fn() -> io::Result<T>) -> io::Result<T> {
        loop {
            match open() {
                Err(error)
                    if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
                        && self.cache.borrow_mut().pop().is_some() => {}
                result => return result,
            }
        }
    }

    fn is_current(&self, open: &OpenFile) -> bool {
        self.slot.segment().relation(open.id).is_some_and(|it| it.serial() == open.serial)
    }

    /// Closes the files of all relations that are not `wanted`.
    pub(crate) fn close_unless(&self, wanted: impl Fn(RelationId) -> bool) {
        self.cache.borrow_mut().retain(|open| self.is_current(open) && wanted(open.id));
        GentleFile::close_parked();
    }

    /// Has the kernel begin to write to disk what this backend has written to files.
    pub fn start_disk_writes(&self) {
        let files = self.cache.borrow();
        files
            .iter()
            .filter(|open| open.access == Access::ReadWrite)
            .for_each(|open| start_write_out(&open.file));
    }

    /// Caches `file`, unless a descriptor that is as good is there.
    pub(crate) fn remember_file(&self, id: RelationId, file: GentleFile, access: Access) {
        if self.cached_file(id, access).is_none() {
            let entry = &self.slot.segment().relations[id.index()];
            let (serial, syncs_before) = (entry.serial(), entry.syncs().begun());
            let mut files = self.cache.borrow_mut();
            files.retain(|open| open.id != id && self.is_current(open));
            if files.len() == files.capacity() {
                files.pop();
            }
            let is_direct = self.slot.segment().header.direct_io.load(SeqCst) != 0
                && set_direct(&file, true).is_ok();
            files.insert(0, OpenFile { id, serial, access, file, syncs_before, is_direct });
        }
    }

    #[inline]
    fn cached_file(&self, id: RelationId, access: Access) -> Option<RefMut<'_, OpenFile>> {
        let mut files = self.cache.borrow_mut();
        let serial = self.slot.segment().relations[id.index()].serial();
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
    pub(crate) fn file(&self, id: RelationId, access: Access) -> Result<RefMut<'_, OpenFile>> {
        loop {
            if let Some(open) = self.cached_file(id, access) {
                return Ok(open);
            }
            self.remember_file(id, self.reopen(id, access)?, access);
        }
    }

    /// Opens the relation's file afresh, and makes sure that it is still the same one.
    #[cold]
    pub(crate) fn reopen(&self, id: RelationId, access: Access) -> Result<GentleFile> {
        if let Some(file) = self.nameless.borrow().get(&id).map(GentleFile::duplicate) {
            return file.map_err(|source| self.slot.cluster().file_error("open", id, source));
        }
        let entry = &self.slot.segment().relations[id.index()];
        let opened = self.directory.with_path(id, |path| {
            let file = self.open_file(path, access.flags())?;
            Ok((FoundFile::of(&file)?.belongs_to(entry), file))
        })?;
        match opened {
            Ok((true, file)) => Ok(file),
            Err(error) if !leads_nowhere(&error) => {
                Err(self.slot.cluster().file_error("open", id, error))
            }
            _ => Err(self.slot.cluster().file_replaced(id)),
        }
    }

    /// Whether `path` leads to a file that `is_wanted`. When that cannot be told, it is taken to.
    pub(crate) fn leads_to(&self, path: &[u8], is_wanted: impl FnOnce(FoundFile) -> bool) -> bool {
        let found = self.open_file(path, OFlag::O_RDONLY).and_then(|file| FoundFile::of(&file));
        found.map_or_else(|error| !leads_nowhere(&error), is_wanted)
    }

    /// Whether the path that the relation is known by still leads to its file.
    pub(crate) fn is_at_its_path(&self, id: RelationId) -> bool {
        let entry = &self.slot.segment().relations[id.index()];
        let is_there = |path: &[u8]| self.leads_to(path, |found| found.belongs_to(entry));
        self.directory.with_path(id, is_there).unwrap_or(true)
    }

    /// For a handle that was opened at `opened`: that, or the name that the relation has been given since.
    pub fn current_location(&self, id: RelationId, opened: &Location) -> Result<Location> {
        let (dir, entry) = (self.slot.cluster().dir(), &self.slot.segment().relations[id.index()]);
        self.directory.with_path(id, |path| {
            let is_renamed = opened.is_name()
                && *opened.bytes != *path
                && !self.leads_to(&opened.bytes, |it| it.belongs_to(entry));
            let name = Location::file_name_at(dir, path).filter(|_| is_renamed);
            name.and_then(Location::of_file).unwrap_or_else(|| opened.clone())
        })
    }

    /// The name that the file `identity` has in the data directory, if any.
    pub(crate) fn find_name(&self, identity: FileIdentity) -> Result<Option<String>> {
        Inode::from(identity).find(self.slot.cluster().dir(), "")
    }

    /// The page `tag` as its file has it, which is not checked.
    pub(crate) fn read_page(&self, tag: Tag) -> Result<Vec<u8>> {
        let (id, mut page) = (tag.relation(), vec![0; self.slot.page_size()]);
        let read = |file: &File| read_padded(file, self.slot.segment().offset_of(tag), &mut page);
        let read = self.file(id, Access::ReadOnly)?.transfer(false, read);
        read.map(|()| page).map_err(|source| self.slot.cluster().file_error("read", id, source))
    }
}
