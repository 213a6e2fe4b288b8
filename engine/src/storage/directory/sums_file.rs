//! `.sums.NAME`: after a header, the checksum of each page of a relation's file, in four bytes.

use super::small_file::{self, sync, write_at};
use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::sys::space::SpaceChange;
use crate::sys::transfer::read_up_to;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::unistd::{Whence, lseek};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;

pub(in crate::storage) const PREFIX: &str = ".sums.";
const FORMAT: u32 = 1;
const HEADER_BYTES: u64 = 512;
const SUM_BYTES: u64 = size_of::<u32>() as u64;

/// CRC32C without its two inversions, so that a page of zeros has zero, and a hole needs no checksum.
/// `page` is whole, with zeros past the relation's end.
pub(crate) fn page_sum(page: &[u8]) -> u32 {
    !crc32c::crc32c_append(!0, page)
}

/// Calls `visit` with the number and the bytes of each stretch of `size` bytes that has some of `range` of
/// `file`, and is not all a hole.
pub(crate) fn each_with_data(
    file: &File,
    range: Range<u64>,
    size: usize,
    mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let (mut number, mut bytes) = (range.start / size as u64, vec![0; size]);
    while let Some(offset) = next_data(file, number * size as u64)?.filter(|&it| it < range.end) {
        number = offset / size as u64;
        read_padded(file, number * size as u64, &mut bytes)?;
        visit(number, &bytes)?;
        number += 1;
    }
    Ok(())
}

pub(in crate::storage) fn next_data(file: &File, offset: u64) -> io::Result<Option<u64>> {
    match lseek(file, offset as i64, Whence::SeekData) {
        Err(Errno::ENXIO) => Ok(None),
        found => Ok(Some(found? as u64)),
    }
}

pub(in crate::storage) fn read_padded(
    file: &File,
    offset: u64,
    bytes: &mut [u8],
) -> io::Result<()> {
    read_up_to(file, offset, bytes).map(|read| bytes[read..].fill(0))
}

/// Makes `range` of `file` read as zeros, without a change to its length or to the space that it takes.
pub(in crate::storage) fn zero(file: &File, range: Range<u64>) -> io::Result<()> {
    // The smallest block of a file system, so that no hole is written to.
    const BLOCK: usize = 1024;
    const CHUNK: usize = 64 * BLOCK;
    let range = range.start..range.end.min(file.metadata()?.len());
    each_with_data(file, range.clone(), CHUNK, |number, chunk| {
        for (start, block) in (number * CHUNK as u64..).step_by(BLOCK).zip(chunk.chunks(BLOCK)) {
            let [from, to] = [range.start, range.end]
                .map(|it| it.saturating_sub(start).min(BLOCK as u64) as usize);
            if block.get(from..to).is_some_and(|part| part.iter().any(|&byte| byte != 0)) {
                write_at(file, start + from as u64, &[0; BLOCK][from..to])?;
            }
        }
        Ok(())
    })
}

pub(in crate::storage) struct SumsFile(pub(in crate::storage) File);

impl SumsFile {
    pub(in crate::storage) fn name(of: &str) -> String {
        format!("{PREFIX}{of}")
    }

    fn header() -> String {
        format!("pagepool checksums, format {FORMAT}\n")
    }

    pub(in crate::storage) fn open(dir: &DataDir, of: &str) -> io::Result<Self> {
        let file = dir.open_file(Self::name(of).as_bytes(), OFlag::O_RDWR)?;
        let mut found = vec![0; Self::header().len()];
        read_padded(&file, 0, &mut found)?;
        if found != Self::header().as_bytes() {
            let problem = "its header is damaged, or that of a later release";
            return Err(io::Error::new(ErrorKind::InvalidData, problem));
        }
        Ok(Self(file))
    }

    /// Computes all the checksums of the file `of`, durably.
    pub(in crate::storage) fn make(dir: &DataDir, of: &str, page_size: usize) -> Result<()> {
        let make = || {
            // It may be a hard link to the checksums of another file.
            small_file::remove(dir, &Self::name(of)).map_err(io::Error::other)?;
            let flags = OFlag::O_RDWR | OFlag::O_CREAT;
            let sums = Self(dir.open_file(Self::name(of).as_bytes(), flags)?);
            let pages = dir.open_users_file(of.as_bytes(), OFlag::O_RDONLY)?;
            each_with_data(&pages, 0..u64::MAX, page_size, |block, page| {
                sums.set(block, page_sum(page))
            })?;
            // Last, so that checksums that were cut off count as lost.
            sync(&sums.0)?;
            write_at(&sums.0, 0, Self::header().as_bytes())?;
            sync(&sums.0).and_then(|()| sync(dir.file()))
        };
        make().map_err(|source| Error::io("write", dir.path().join(Self::name(of)), source))
    }

    pub(in crate::storage) fn means_lost(error: &io::Error) -> bool {
        matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidData)
    }

    /// Adds the way out to an error that says that checksums are lost.
    pub(in crate::storage) fn with_way_out(error: io::Error) -> io::Error {
        let hint = format!("{error}; restore it, or turn the relation's checksums off");
        if Self::means_lost(&error) { io::Error::new(error.kind(), hint) } else { error }
    }

    /// Whether the checksums of the file `of` are missing or damaged.
    pub(in crate::storage) fn is_lost(dir: &DataDir, of: &str) -> bool {
        Self::open(dir, of).is_err_and(|error| Self::means_lost(&error))
    }

    /// Fills the holes under the checksums of `blocks`, or gives them blocks of their own.
    pub(in crate::storage) fn reserve(
        &self,
        blocks: Range<u64>,
        change: SpaceChange,
    ) -> io::Result<()> {
        change(
            &self.0,
            &(HEADER_BYTES + blocks.start * SUM_BYTES..HEADER_BYTES + blocks.end * SUM_BYTES),
        )
    }

    pub(in crate::storage) fn get(&self, block: u64) -> io::Result<u32> {
        let mut bytes = [0; SUM_BYTES as usize];
        read_padded(&self.0, HEADER_BYTES + block * SUM_BYTES, &mut bytes)?;
        Ok(u32::from_le_bytes(bytes))
    }

    pub(in crate::storage) fn set(&self, block: u64, sum: u32) -> io::Result<()> {
        write_at(&self.0, HEADER_BYTES + block * SUM_BYTES, &sum.to_le_bytes())
    }

    /// Follows a truncate to `length`. `sum` is that of the page in which the file now ends.
    pub(in crate::storage) fn cut(&self, length: u64, page_size: u64, sum: u32) -> io::Result<()> {
        self.0.set_len(HEADER_BYTES + length.div_ceil(page_size) * SUM_BYTES)?;
        self.set_last(length, page_size, sum)
    }

    /// The same for a replay, in which the file's `bytes` have become zeros.
    pub(in crate::storage) fn zero(
        &self,
        bytes: Range<u64>,
        page_size: u64,
        sum: u32,
    ) -> io::Result<()> {
        let place = |offset: u64| HEADER_BYTES + offset.div_ceil(page_size) * SUM_BYTES;
        zero(&self.0, place(bytes.start)..place(bytes.end))
            .and_then(|()| self.set_last(bytes.start, page_size, sum))
    }

    fn set_last(&self, length: u64, page_size: u64, sum: u32) -> io::Result<()> {
        // A zero may be in a hole, and writing it would take space.
        let is_right = length.is_multiple_of(page_size) || self.get(length / page_size)? == sum;
        if is_right { Ok(()) } else { self.set(length / page_size, sum) }
    }

    /// Calls `visit` with each block whose page is not meant to be all zeros.
    pub(in crate::storage) fn each_in_use(
        &self,
        mut visit: impl FnMut(u64) -> io::Result<()>,
    ) -> io::Result<()> {
        each_with_data(&self.0, 0..u64::MAX, HEADER_BYTES as usize, |sector, bytes| {
            let Some(first) = sector.checked_sub(1) else { return Ok(()) };
            let sums = (first * HEADER_BYTES / SUM_BYTES..).zip(bytes.chunks(SUM_BYTES as usize));
            sums.filter(|(_, sum)| sum.iter().any(|&byte| byte != 0)).try_for_each(|it| visit(it.0))
        })
    }
}
