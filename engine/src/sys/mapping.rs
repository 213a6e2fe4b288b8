//! One mapping of a segment.

use super::fork::hold_off_forks;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, mmap_anonymous, munmap};
use pagepool_shmem::{Geometry, Segment, SegmentError};
use std::io;
use std::num::NonZeroUsize;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;

/// A segment's address is a multiple of this, so that the kernel can map it with huge pages.
pub(crate) const HUGE_PAGE: usize = 2 << 20;

/// Since Linux 6.1; not every C library names it.
const MADV_COLLAPSE: libc::c_int = 25;

/// Shared memory that is mapped until this is dropped.
pub(crate) struct Memory {
    /// The address space that was set aside, with room to align `bytes` in it.
    reserved: NonNull<[u8]>,
    bytes: NonNull<[u8]>,
}

// SAFETY: the memory is reached only through atomics, latches and locks, as by other processes.
unsafe impl Send for Memory {}
// SAFETY: as above.
unsafe impl Sync for Memory {}

impl Memory {
    pub(crate) fn map(fd: BorrowedFd<'_>) -> io::Result<Self> {
        let size = nix::sys::stat::fstat(fd)?.st_size as usize;
        let length = NonZeroUsize::new(size).unwrap_or(NonZeroUsize::MIN);
        let padded = length.saturating_add(2 * HUGE_PAGE);
        let mut uninherited = hold_off_forks();
        // SAFETY: the kernel picks a free address.
        let base = unsafe {
            mmap_anonymous(
                None,
                padded,
                ProtFlags::PROT_NONE,
                MapFlags::MAP_PRIVATE | MapFlags::MAP_NORESERVE,
            )
        }?;
        let start = base.addr().get().next_multiple_of(HUGE_PAGE);
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        let flags = MapFlags::MAP_SHARED | MapFlags::MAP_FIXED;
        // SAFETY: this replaces, or on failure gives back, only what was set aside just now.
        let mapped = unsafe {
            mmap(NonZeroUsize::new(start), length, access, flags, fd, 0).inspect_err(|_| {
                let _ = munmap(base, padded.get());
            })
        }?;
        uninherited.mappings.push(start..start + length.get());
        Ok(Self {
            reserved: NonNull::slice_from_raw_parts(base.cast(), padded.get()),
            bytes: NonNull::slice_from_raw_parts(mapped.cast(), size),
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Asks for huge pages, which spare a hit most of its address translation and a dying process
    /// most of its unmapping. `false` if the kernel could not give them for all of the memory.
    pub(crate) fn collapse(&self) -> bool {
        let length = self.bytes.len() / HUGE_PAGE * HUGE_PAGE;
        // SAFETY: the advice changes how the memory is backed, and not what it holds.
        length == 0
            || unsafe { libc::madvise(self.bytes.as_ptr().cast(), length, MADV_COLLAPSE) } == 0
    }

    /// Lays out a new segment in zeroed memory.
    pub(crate) fn format(
        self,
        geometry: &Geometry,
        policy_bytes: u64,
    ) -> Result<Mapping, SegmentError> {
        // SAFETY: the memory is aligned, and `Mapping` keeps it mapped for as long as the view.
        let segment = unsafe { Segment::format(self.bytes, geometry, policy_bytes) }?;
        Ok(Mapping { segment, _memory: self })
    }

    /// Views an existing segment.
    pub(crate) fn attach(self, fingerprint: u64) -> Result<Mapping, SegmentError> {
        // SAFETY: as in `format`.
        let segment = unsafe { Segment::attach(self.bytes, fingerprint) }?;
        Ok(Mapping { segment, _memory: self })
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        let mut uninherited = hold_off_forks();
        uninherited.mappings.retain(|range| range.start != self.bytes.addr().get());
        // SAFETY: every view of the memory borrows from its owner, which is going away.
        let _ = unsafe { munmap(self.reserved.cast(), self.reserved.len()) };
    }
}

/// A mapped segment.
pub(crate) struct Mapping {
    /// Not really `'static`: nothing from it may leave `sys` without being tied to its owner.
    pub(super) segment: Segment<'static>,
    _memory: Memory,
}

impl Mapping {
    pub(crate) fn segment(&self) -> &Segment<'_> {
        &self.segment
    }
}

/// Backs the memory `fd`, which is sized and not yet reserved, with huge pages, and says whether
/// all of it is. This works even where shared memory gets none by default.
pub fn make_huge(fd: BorrowedFd<'_>) -> bool {
    let Ok(memory) = Memory::map(fd) else { return false };
    // The kernel collapses only ranges that have a page, and zeroing is cheaper than copying.
    let mut starts = (0..memory.len()).step_by(HUGE_PAGE);
    starts.all(|start| nix::fcntl::posix_fallocate(fd, start as _, 1).is_ok()) && memory.collapse()
}

/// Frees the memory behind the whole pages of the kernel's in `bytes`, for every process.
///
/// # Safety
///
/// `bytes` are in a segment, and nobody relies on their contents any more.
pub(crate) unsafe fn discard(bytes: *mut [u8]) {
    let page = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE).ok().flatten();
    let page = page.map_or(HUGE_PAGE, |page| page as usize);
    let (start, end) =
        (bytes.addr().next_multiple_of(page), (bytes.addr() + bytes.len()) / page * page);
    // SAFETY: the caller's promise. If it fails, the memory goes with the segment.
    unsafe {
        libc::madvise(bytes.with_addr(start).cast(), end.saturating_sub(start), libc::MADV_REMOVE)
    };
}
