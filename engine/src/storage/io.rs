//! Every system call on a relation's contents.

use super::files::{Files, OpenFile};
use super::location::Access;
use super::timestamps::Timestamps;
use crate::error::{Error, Result};
use crate::slots::OwnedSlot;
use crate::sys::faults;
use crate::sys::faults::Operation;
use crate::sys::gentle_file::GentleFile;
use crate::sys::space::{SpaceChange, allocate};
use crate::sys::transfer::repeat;
use nix::fcntl::OFlag;
use nix::unistd::{UnlinkatFlags, unlinkat};
use pagepool_shmem::RelationId;
use pagepool_shmem::crash::{Point, point};
use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::rc::Rc;

fn read_exactly(file: &File, offset: u64, mut pieces: &mut [IoSliceMut<'_>]) -> io::Result<()> {
    let length = pieces.iter().map(|piece| piece.len()).sum();
    let done = repeat(length, |done| {
        let offset = offset + done as u64;
        let read = || match pieces {
            [only] => file.read_at(only, offset),
            _ => Ok(nix::sys::uio::preadv(file, pieces, offset as i64)?),
        };
        faults::perform(Operation::Read, file, read)
            .inspect(|&bytes| IoSliceMut::advance_slices(&mut pieces, bytes))
    })?;
    let shortened =
        || io::Error::new(ErrorKind::UnexpectedEof, "something else has shortened the file");
    if done == length { Ok(()) } else { Err(shortened()) }
}

pub(super) fn write_all(
    file: &File,
    offset: u64,
    mut pieces: &mut [IoSlice<'_>],
) -> io::Result<()> {
    let length = pieces.iter().map(|piece| piece.len()).sum();
    let done = repeat(length, |done| {
        faults::write(file, pieces, offset + done as u64)
            .inspect(|&bytes| IoSlice::advance_slices(&mut pieces, bytes))
    })?;
    if done == length { Ok(()) } else { Err(ErrorKind::WriteZero.into()) }
}

/// Which of a relation's new bytes get disk space at once.
#[derive(Clone, Copy)]
pub enum Space {
    /// Those from this offset on. The others are a hole.
    From(u64),
    /// None.
    Sparse,
}

/// Reads, writes, resizes and deletes relations' files.
pub struct FileIo {
    pub(super) slot: OwnedSlot,
    pub(super) files: Rc<Files>,
    pub(super) timestamps: Rc<Timestamps>,
}

impl FileIo {
    pub(super) fn are_whole(&self, pages: &[impl std::ops::Deref<Target = [u8]>]) -> bool {
        pages.last().is_none_or(|last| last.len() == self.slot.page_size())
    }

    /// Reads consecutive pages, of which the first is at `offset`.
    pub(crate) fn read_pages(
        &self,
        id: RelationId,
        offset: u64,
        pages: &mut [IoSliceMut<'_>],
    ) -> Result<()> {
        self.files
            .file(id, Access::ReadOnly)?
            .transfer(self.are_whole(pages), |file| read_exactly(file, offset, pages))
            .map_err(|source| self.slot.cluster().file_error("read", id, source))
    }

    /// Writes consecutive pages, of which the first is at `offset`.
    pub(super) fn write_pages(
        &self,
        id: RelationId,
        offset: u64,
        pages: &mut [IoSlice<'_>],
    ) -> Result<()> {
        let is_whole = self.are_whole(pages);
        self.writing(id, |open| open.transfer(is_whole, |file| write_all(file, offset, pages)))
    }

    /// Runs a write to the relation's file, and keeps the records that go with one.
    pub(super) fn writing<T>(
        &self,
        id: RelationId,
        write: impl FnOnce(&OpenFile) -> io::Result<T>,
    ) -> Result<T> {
        point(Point::WriteBegun);
        let (open, is_closed) =
            (self.files.file(id, Access::ReadWrite)?, !self.slot.segment().is_open(id));
        if is_closed {
            self.timestamps.ensure_unchanged(id, &open.file)?;
        }
        let written = self.timestamps.own_change(id, || write(&open));
        if is_closed {
            self.timestamps.record_times(id, &open.file);
        }
        let outcome =
            written.map_err(|source| self.slot.cluster().file_error("write", id, source))?;
        point(Point::PageWritten);
        self.count_write(id);
        Ok(outcome)
    }

    pub(crate) fn set_file_length(&self, id: RelationId, length: u64) -> Result<()> {
        let file = &self.files.file(id, Access::ReadWrite)?.file;
        let resize = || faults::perform(Operation::Resize, file, || file.set_len(length));
        let resized = self.timestamps.own_change(id, resize);
        self.timestamps.record_times(id, file);
        resized.map_err(|source| self.slot.cluster().file_error("resize", id, source))?;
        self.count_write(id);
        Ok(())
    }

    /// Gives `bytes` of the relation's file their disk space.
    pub(super) fn reserve_bytes(
        &self,
        id: RelationId,
        bytes: Range<u64>,
        change: SpaceChange,
    ) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let open = self.files.file(id, Access::ReadWrite)?;
        self.timestamps
            .own_change(id, || open.transfer(false, |file| change(file, &bytes)))
            .map_err(|source| self.slot.cluster().file_error("reserve space in", id, source))
    }

    /// After the change, so that a sync that reads the new count also covers the change.
    fn count_write(&self, id: RelationId) {
        self.slot.segment().relations[id.index()].syncs().count_write();
        point(Point::WriteCounted);
    }

    pub(crate) fn file_metadata(&self, id: RelationId) -> Result<Metadata> {
        self.files
            .file(id, Access::ReadOnly)?
            .file
            .metadata()
            .map_err(|source| self.slot.cluster().file_error("examine", id, source))
    }

    pub(crate) fn unlink_file(&self, name: &[u8]) -> Result<()> {
        let dir = self.slot.cluster().dir();
        unlinkat(dir, name, UnlinkatFlags::NoRemoveDir)
            .map_err(|errno| Error::io("remove", dir.path().join(OsStr::from_bytes(name)), errno))
    }

    /// For the holder of the relation's lock: grows its file, or leaves it as it was.
    pub(crate) fn grow_file(&self, id: RelationId, old: u64, new: u64, space: Space) -> Result<()> {
        let size = self.slot.page_size() as u64;
        // A hole has whole pages only, so no page that is in a frame already comes to lie in it.
        let hole_start = old.next_multiple_of(size).min(new);
        let hole_end = match space {
            Space::From(offset) => (offset / size * size).clamp(hole_start, new),
            Space::Sparse => new,
        };
        let grow = || {
            if hole_start == hole_end {
                self.reserve_bytes(id, old..new, allocate)?;
            } else {
                self.slot.segment().relations[id.index()].add_hole(hole_start);
                self.reserve_bytes(id, old..hole_start, allocate)?;
                self.reserve_bytes(id, hole_end..new, allocate)?;
            }
            point(Point::SpaceReserved);
            self.set_file_length(id, new)
        };
        // What was reserved before the disk filled up goes back to the others.
        grow().inspect_err(|_| _ = self.set_file_length(id, old))
    }

    /// A file in the data directory that the kernel removes with its last descriptor.
    pub(crate) fn nameless_file(&self) -> io::Result<GentleFile> {
        self.files.open_file(b".", OFlag::O_TMPFILE | OFlag::O_RDWR).or_else(|_| {
            // Not every file system can, and the next best leaves an empty file if killed in between.
            let name =
                format!("pagepool.temp.{:x}.{}", self.slot.cluster().token(), self.slot.id().0);
            let file = self
                .files
                .open_file(name.as_bytes(), OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_TRUNC)?;
            self.unlink_file(name.as_bytes()).map(|()| file).map_err(io::Error::other)
        })
    }
}
