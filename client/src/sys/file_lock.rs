//! Locks that the kernel drops exactly when their process dies or calls `exec`.
//!
//! The lock belongs to an open file description that only a mapping keeps alive, and the mapping is
//! not copied by `fork`. So neither a stray `close` nor a surviving child changes the answer.

use super::fork::{Generation, hold_off_forks};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap, munmap};
use std::ffi::c_void;
use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::ptr::NonNull;

/// A lock on one byte of a file, held until this is dropped.
#[derive(Debug)]
pub struct HeldLock {
    anchor: NonNull<c_void>,
    generation: Generation,
}

// SAFETY: the address is only ever given back to the kernel.
unsafe impl Send for HeldLock {}

fn write_lock(bytes: Range<u64>) -> libc::flock {
    // SAFETY: `flock` is plain integers.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = libc::F_WRLCK as _;
    lock.l_start = bytes.start as _;
    lock.l_len = (bytes.end - bytes.start) as _;
    lock
}

/// Whether anybody holds a lock on one of `bytes`.
pub(crate) fn is_locked(file: &File, bytes: Range<u64>) -> io::Result<bool> {
    let mut lock = write_lock(bytes);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock))?;
    Ok(i32::from(lock.l_type) != libc::F_UNLCK)
}

/// Locks `byte` for as long as this open file description lasts, unless somebody has.
pub(crate) fn try_lock(file: &File, byte: u64) -> io::Result<bool> {
    match fcntl(file, FcntlArg::F_OFD_SETLK(&write_lock(byte..byte + 1))) {
        Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
        result => Ok(result.map(|_| true)?),
    }
}

/// As [`try_lock`], but others may share the lock, and it waits for one who does not.
pub(crate) fn share(file: &File, byte: u64) -> io::Result<()> {
    let lock = libc::flock { l_type: libc::F_RDLCK as _, ..write_lock(byte..byte + 1) };
    fcntl(file, FcntlArg::F_OFD_SETLKW(&lock))?;
    Ok(())
}

/// Locks `byte` of the file that `open` opens afresh, unless somebody has.
pub(crate) fn try_hold(
    open: impl FnOnce() -> io::Result<File>,
    byte: u64,
) -> io::Result<Option<HeldLock>> {
    // Declared first, so that the descriptor is closed before any child could inherit it.
    let _no_forks = hold_off_forks();
    let file = open()?;
    if !try_lock(&file, byte)? {
        return Ok(None);
    }
    // SAFETY: the kernel picks a free address, and the mapping permits no access.
    let anchor = unsafe {
        mmap(None, NonZeroUsize::MIN, ProtFlags::PROT_NONE, MapFlags::MAP_SHARED, &file, 0)
    }?;
    let held = HeldLock { anchor, generation: Generation::current() };
    // SAFETY: this only marks the mapping made above.
    unsafe { madvise(anchor, 1, MmapAdvise::MADV_DONTFORK) }?;
    Ok(Some(held))
}

impl Drop for HeldLock {
    fn drop(&mut self) {
        // A child never had the mapping, and may have put something else at its address.
        if self.generation.is_current() {
            // SAFETY: nothing refers to the mapping.
            let _ = unsafe { munmap(self.anchor, 1) };
        }
    }
}
