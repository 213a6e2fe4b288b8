//! Every system call on a relation's contents.

use crate::faults::{self, Operation};
use crate::relation::Access;
use crate::session::Session;
use crate::{Error, Result};
use nix::unistd::{UnlinkatFlags, unlinkat};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{RelationId, Tag};
use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::SeqCst;

fn read_exactly(file: &File, mut offset: u64, mut pieces: &mut [IoSliceMut<'_>]) -> io::Result<()> {
    while !pieces.is_empty() {
        let read = || match pieces {
            [only] => file.read_at(only, offset),
            _ => Ok(nix::sys::uio::preadv(file, pieces, offset as i64)?),
        };
        match faults::perform(Operation::Read, file, read) {
            Ok(0) => {
                return Err(io::Error::new(
                    ErrorKind::UnexpectedEof,
                    "something else has shortened the file",
                ));
            }
            Ok(done) => {
                offset += done as u64;
                IoSliceMut::advance_slices(&mut pieces, done);
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

fn write_all(file: &File, mut offset: u64, mut pieces: &mut [IoSlice<'_>]) -> io::Result<()> {
    while !pieces.is_empty() {
        match faults::write(file, pieces, offset) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(done) => {
                offset += done as u64;
                IoSlice::advance_slices(&mut pieces, done);
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

pub(super) fn sync(file: &File) -> io::Result<()> {
    // This covers the file's length too, which is all of its metadata that matters here.
    faults::perform(Operation::Sync, file, || file.sync_data())
}

impl Session {
    fn offset_of(&self, tag: Tag) -> u64 {
        u64::from(tag.block()) * self.segment().page_size() as u64
    }

    fn are_whole(&self, pages: &[impl std::ops::Deref<Target = [u8]>]) -> bool {
        pages.last().is_none_or(|last| last.len() == self.segment().page_size())
    }

    /// Reads consecutive pages, of which the first is `tag`.
    pub(crate) fn read_pages(&self, tag: Tag, pages: &mut [IoSliceMut<'_>]) -> Result<()> {
        let id = tag.relation();
        self.file(id, Access::ReadOnly)?
            .transfer(self.are_whole(pages), |file| read_exactly(file, self.offset_of(tag), pages))
            .map_err(|source| self.file_error("read", id, source))
    }

    /// Writes consecutive pages, of which the first is `tag`.
    pub(super) fn write_pages(&self, tag: Tag, pages: &mut [IoSlice<'_>]) -> Result<()> {
        let id = tag.relation();
        point(Point::WriteBegun);
        self.file(id, Access::ReadWrite)?
            .transfer(self.are_whole(pages), |file| write_all(file, self.offset_of(tag), pages))
            .map_err(|source| self.file_error("write", id, source))?;
        point(Point::PageWritten);
        self.count_write(id);
        Ok(())
    }

    pub(crate) fn set_file_length(&self, id: RelationId, length: u64) -> Result<()> {
        let file = &self.file(id, Access::ReadWrite)?.file;
        faults::perform(Operation::Resize, file, || file.set_len(length))
            .map_err(|source| self.file_error("resize", id, source))?;
        self.count_write(id);
        Ok(())
    }

    /// After the change, so that a sync that reads the new count also covers the change.
    fn count_write(&self, id: RelationId) {
        self.segment().relations[id.index()].writes.fetch_add(1, SeqCst);
        point(Point::WriteCounted);
    }

    pub(crate) fn file_metadata(&self, id: RelationId) -> Result<Metadata> {
        self.file(id, Access::ReadOnly)?
            .file
            .metadata()
            .map_err(|source| self.file_error("examine", id, source))
    }

    pub(crate) fn unlink_file(&self, name: &[u8]) -> Result<()> {
        let dir = self.cluster().dir();
        unlinkat(dir, name, UnlinkatFlags::NoRemoveDir)
            .map_err(|errno| Error::io("remove", dir.path().join(OsStr::from_bytes(name)), errno))
    }
}
