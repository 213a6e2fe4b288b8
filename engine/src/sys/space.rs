//! Giving a part of a file disk space of its own, so that a later write there cannot lack it.

use super::faults::{self, Operation};
use super::identity::is_on_overlayfs;
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate, posix_fallocate};
use nix::sys::statfs::fstatfs;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

const XFS_MAGIC: i64 = 0x5846_5342;
const EXTENTS_PER_CALL: usize = 16;
const EXTENT_IS_SHARED: u32 = 0x2000;

/// [`allocate`] or [`unshare`].
pub(crate) type SpaceChange = fn(&File, &Range<u64>) -> io::Result<()>;

/// `struct fiemap_extent` of `linux/fiemap.h`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Extent {
    offset: u64,
    _physical: u64,
    length: u64,
    _reserved: [u64; 2],
    flags: u32,
    _more_reserved: [u32; 3],
}

/// `struct fiemap`, with room for some extents.
#[derive(Default)]
#[repr(C)]
struct ExtentMap {
    start: u64,
    length: u64,
    _flags: u32,
    found: u32,
    room: u32,
    _reserved: u32,
    extents: [Extent; EXTENTS_PER_CALL],
}

/// Whether another file has any of the blocks under `bytes`, as after `cp --reflink`.
fn has_shared_blocks(file: &File, mut bytes: Range<u64>) -> bool {
    let request = nix::request_code_readwrite!(b'f', 11, std::mem::offset_of!(ExtentMap, extents));
    while !bytes.is_empty() {
        let (start, length, room) = (bytes.start, bytes.end - bytes.start, EXTENTS_PER_CALL as u32);
        let mut map = ExtentMap { start, length, room, ..ExtentMap::default() };
        // SAFETY: the kernel writes the header, and no more extents than `room` says that there are.
        if unsafe { libc::ioctl(file.as_raw_fd(), request, &raw mut map) } != 0 {
            return false;
        }
        let found = &map.extents[..EXTENTS_PER_CALL.min(map.found as usize)];
        if found.iter().any(|extent| extent.flags & EXTENT_IS_SHARED != 0) {
            return true;
        }
        bytes.start = found.get(EXTENTS_PER_CALL - 1).map_or(bytes.end, |it| it.offset + it.length);
    }
    false
}

/// Whether an overwrite of `file` may need new blocks, now or after somebody has copied it.
pub(crate) fn may_share_blocks(file: &File) -> bool {
    #[allow(clippy::unnecessary_cast, reason = "its type differs between C libraries")]
    let is_on_xfs = fstatfs(file).is_ok_and(|it| it.filesystem_type().0 as i64 == XFS_MAGIC);
    is_on_xfs || is_on_overlayfs(file) && has_shared_blocks(file, 0..i64::MAX as u64)
}

fn change_space(file: &File, mode: FallocateFlags, bytes: &Range<u64>) -> nix::Result<()> {
    let (start, length) = (bytes.start as i64, (bytes.end - bytes.start) as i64);
    loop {
        match fallocate(file, mode | FallocateFlags::FALLOC_FL_KEEP_SIZE, start, length) {
            Err(Errno::EINTR) => {}
            changed => return changed,
        }
    }
}

/// Fills the holes in `bytes`, without a change to the file's length where the file system can.
pub(crate) fn allocate(file: &File, bytes: &Range<u64>) -> io::Result<()> {
    faults::perform(Operation::Resize, file, || {
        // The C library then writes to each block, if it can.
        let by_hand =
            || posix_fallocate(file, bytes.start as i64, (bytes.end - bytes.start) as i64);
        let unless_unsupported =
            |errno| if errno == Errno::EOPNOTSUPP { Ok(()) } else { Err(errno) };
        let allocated = change_space(file, FallocateFlags::empty(), bytes);
        Ok(allocated.or_else(|errno| {
            unless_unsupported(errno).and_then(|()| by_hand().or_else(unless_unsupported))
        })?)
    })
}

/// Gives the file blocks of its own for those under `bytes` that a copy shares.
pub(crate) fn unshare(file: &File, bytes: &Range<u64>) -> io::Result<()> {
    if !has_shared_blocks(file, bytes.clone()) {
        return Ok(());
    }
    // The kernel passes over bytes past the file's end, even if their block begins before it.
    let block = file.metadata()?.blksize().max(1);
    let bytes = &(bytes.start / block * block..bytes.end);
    match change_space(file, FallocateFlags::FALLOC_FL_UNSHARE_RANGE, bytes) {
        Err(Errno::EOPNOTSUPP) => Ok(()),
        unshared => Ok(unshared?),
    }
}
