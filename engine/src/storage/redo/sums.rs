//! `.sums.NAME`: after a header, the checksum of each page of a relation's file, in four bytes.

use super::small_file::{self, FORMAT, sync, write_at};
use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::slots::OwnedSlot;
use crate::storage::files::Files;
use crate::storage::location::Location;
use crate::sys::transfer::read_up_to;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::unistd::{Whence, lseek};
use pagepool_shmem::limits::MAX_PATH;
use pagepool_shmem::{RelationId, Tag};
use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::rc::Rc;

const HEADER_BYTES: u64 = 512;
const SUM_BYTES: u64 = size_of::<u32>() as u64;
/// Files of checksums that a backend keeps open.
const MAX_OPEN: usize = 4;

/// CRC32C without its two inversions, so that a page of zeros has zero, and a hole needs no checksum.
/// `page` is whole, with zeros past the relation's end.
pub(crate) fn page_sum(page: &[u8]) -> u32 {
    !crc32c::crc32c_append(!0, page)
}

/// Calls `visit` with the number and the bytes of each stretch of `file` that is not all a hole.
pub(super) fn each_with_data(
    file: &File,
    size: usize,
    mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let (mut number, mut bytes) = (0, vec![0; size]);
    while let Some(offset) = next_data(file, number * size as u64)? {
        number = offset / size as u64;
        read_padded(file, number * size as u64, &mut bytes)?;
        visit(number, &bytes)?;
        number += 1;
    }
    Ok(())
}

pub(super) fn next_data(file: &File, offset: u64) -> io::Result<Option<u64>> {
    match lseek(file, offset as i64, Whence::SeekData) {
        Err(Errno::ENXIO) => Ok(None),
        found => Ok(Some(found? as u64)),
    }
}

fn read_padded(file: &File, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
    read_up_to(file, offset, bytes).map(|read| bytes[read..].fill(0))
}

pub(super) struct SumsFile(pub(super) File);

impl SumsFile {
    pub(super) fn name(of: &str) -> String {
        format!(".sums.{of}")
    }

    fn header() -> String {
        format!("pagepool checksums, format {FORMAT}\n")
    }

    pub(super) fn open(dir: &DataDir, of: &str) -> io::Result<Self> {
        let file = dir.open_file(Self::name(of).as_bytes(), OFlag::O_RDWR)?;
        let mut found = vec![0; Self::header().len()];
        read_padded(&file, 0, &mut found)?;
        if found != Self::header().as_bytes() {
            let problem = "its header is damaged, or that of a later release";
            return Err(io::Error::new(io::ErrorKind::InvalidData, problem));
        }
        Ok(Self(file))
    }

    /// Computes all the checksums of the file `of`, durably.
    pub(super) fn make(dir: &DataDir, of: &str, page_size: usize) -> Result<()> {
        let make = || {
            let flags = OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_TRUNC;
            let sums = Self(dir.open_file(Self::name(of).as_bytes(), flags)?);
            write_at(&sums.0, 0, Self::header().as_bytes())?;
            let pages = dir.open_file(of.as_bytes(), OFlag::O_RDONLY)?;
            each_with_data(&pages, page_size, |block, page| sums.set(block, page_sum(page)))?;
            sync(&sums.0).and_then(|()| sync(dir.file()))
        };
        make().map_err(|source| Error::io("write", dir.path().join(Self::name(of)), source))
    }

    pub(super) fn remove(dir: &DataDir, of: &str) -> Result<()> {
        small_file::remove(dir, &Self::name(of))
    }

    pub(super) fn get(&self, block: u64) -> io::Result<u32> {
        let mut bytes = [0; SUM_BYTES as usize];
        read_padded(&self.0, HEADER_BYTES + block * SUM_BYTES, &mut bytes)?;
        Ok(u32::from_le_bytes(bytes))
    }

    pub(super) fn set(&self, block: u64, sum: u32) -> io::Result<()> {
        write_at(&self.0, HEADER_BYTES + block * SUM_BYTES, &sum.to_le_bytes())
    }

    /// Follows a truncate to `length`. `sum` is that of the page in which the file now ends.
    pub(super) fn cut(&self, length: u64, page_size: u64, sum: u32) -> io::Result<()> {
        self.0.set_len(HEADER_BYTES + length.div_ceil(page_size) * SUM_BYTES)?;
        if length.is_multiple_of(page_size) { Ok(()) } else { self.set(length / page_size, sum) }
    }

    /// Calls `visit` with each block whose page is not meant to be all zeros.
    pub(super) fn each_in_use(
        &self,
        mut visit: impl FnMut(u64) -> io::Result<()>,
    ) -> io::Result<()> {
        each_with_data(&self.0, HEADER_BYTES as usize, |sector, bytes| {
            let Some(first) = sector.checked_sub(1) else { return Ok(()) };
            let sums = (first * HEADER_BYTES / SUM_BYTES..).zip(bytes.chunks(SUM_BYTES as usize));
            sums.filter(|(_, sum)| sum.iter().any(|&byte| byte != 0)).try_for_each(|it| visit(it.0))
        })
    }
}

struct OpenSums {
    /// The number of the relation's mark.
    mark: Option<u64>,
    file: SumsFile,
    /// The relation's `syncs_begun` once the file was open.
    syncs_before: u64,
}

/// One backend's way to checksums. For a relation that has none, its calls do nothing.
pub(crate) struct Sums {
    slot: OwnedSlot,
    files: Rc<Files>,
    /// Most recently used last.
    open: RefCell<Vec<OpenSums>>,
}

impl Sums {
    pub(in crate::storage) fn new(slot: &OwnedSlot, files: &Rc<Files>) -> Self {
        Self { slot: slot.clone(), files: files.clone(), open: RefCell::default() }
    }

    #[inline]
    pub(crate) fn are_kept(&self, id: RelationId) -> bool {
        self.slot.segment().relations[id.index()].log().has_sums()
    }

    fn relation_name(&self, id: RelationId) -> String {
        let (cluster, buffer) = (self.slot.cluster(), &mut [0; MAX_PATH]);
        let path = cluster.segment().paths[id.index()].get(buffer);
        Location::file_name_at(cluster.dir(), path).unwrap_or_default().to_owned()
    }

    /// A new descriptor of the relation's file of checksums.
    pub(crate) fn reopen(&self, id: RelationId) -> io::Result<File> {
        SumsFile::open(self.slot.cluster().dir(), &self.relation_name(id)).map(|sums| sums.0)
    }

    fn with<T>(
        &self,
        id: RelationId,
        action: &'static str,
        work: impl FnOnce(&OpenSums) -> io::Result<T>,
    ) -> Result<T> {
        let entry = &self.slot.segment().relations[id.index()];
        let (mark, mut open) = (entry.log().number(), self.open.borrow_mut());
        let sums = match open.iter().position(|it| it.mark == mark) {
            Some(index) => Ok(open.remove(index)),
            None => self.reopen(id).map(|file| OpenSums {
                mark,
                file: SumsFile(file),
                syncs_before: entry.syncs().begun(),
            }),
        };
        let outcome = sums.and_then(|sums| {
            let excess = open.len().saturating_sub(MAX_OPEN - 1);
            open.drain(..excess);
            (work(&sums), open.push(sums)).0
        });
        outcome.map_err(|source| {
            let name = SumsFile::name(&self.relation_name(id));
            Error::io(action, self.slot.cluster().dir().path().join(name), source)
        })
    }

    /// After the file of checksums, so that a sync that reads the new count covers the change.
    fn change(
        &self,
        id: RelationId,
        change: impl FnOnce(&SumsFile) -> io::Result<()>,
    ) -> Result<()> {
        if self.are_kept(id) {
            self.with(id, "write", |sums| change(&sums.file))?;
            self.slot.segment().relations[id.index()].syncs().count_write();
        }
        Ok(())
    }

    /// Checks a whole page that has just been read.
    #[inline]
    pub(crate) fn verify(&self, tag: Tag, page: &[u8]) -> Result<()> {
        let (id, block) = (tag.relation(), tag.block());
        if !self.are_kept(id)
            || self.with(id, "read", |sums| sums.file.get(block.into()))? == page_sum(page)
        {
            return Ok(());
        }
        Err(Error::ChecksumMismatch { relation: self.slot.cluster().relation_label(id), block })
    }

    /// For a whole page that has just been written.
    pub(crate) fn store(&self, tag: Tag, page: &[u8]) -> Result<()> {
        self.change(tag.relation(), |sums| sums.set(tag.block().into(), page_sum(page)))
    }

    /// The page `tag` as its file has it, which is not checked.
    pub(crate) fn read_page(&self, tag: Tag) -> Result<Vec<u8>> {
        let (id, mut page) = (tag.relation(), vec![0; self.slot.page_size()]);
        // A descriptor of its own, since the usual one may be for direct I/O.
        let file = self.files.reopen(id, crate::storage::Access::ReadOnly)?;
        read_padded(&file, self.slot.segment().offset_of(tag), &mut page)
            .map_err(|source| self.slot.cluster().file_error("read", id, source))?;
        Ok(page)
    }

    /// As [`SumsFile::cut`].
    pub(crate) fn cut(&self, id: RelationId, length: u64, sum: u32) -> Result<()> {
        self.change(id, |sums| sums.cut(length, self.slot.page_size() as u64, sum))
    }

    /// Computes all the checksums of the file `name`, which nobody changes meanwhile.
    pub(crate) fn make(&self, name: &str) -> Result<()> {
        SumsFile::make(self.slot.cluster().dir(), name, self.slot.page_size())
    }

    /// Gives `work` this backend's descriptor, and the number of syncs that began before it was open.
    pub(crate) fn with_descriptor<T>(
        &self,
        id: RelationId,
        work: impl FnOnce(&File, u64) -> T,
    ) -> Result<T> {
        self.with(id, "open", |sums| Ok(work(&sums.file.0, sums.syncs_before)))
    }
}
