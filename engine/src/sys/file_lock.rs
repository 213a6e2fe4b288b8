//! Locks that the kernel drops exactly when their process dies or calls `exec`.
//!
//! Such a lock belongs to an open file description of its own, which a mapping keeps alive. The
//! mapping is not copied by `fork`, so neither a stray `close` nor a surviving child changes the
//! answer. A stacked file system, such as overlayfs, maps the file beneath instead. There the
//! description lives only as long as its descriptor.

use super::fork::{Generation, hold_off_forks};
use super::standard_streams::above_streams;
use memmap2::{Advice, MmapOptions, MmapRaw};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, IntoRawFd, RawFd};

/// A lock on some bytes of a file, held until this is dropped.
#[derive(Debug)]
pub struct HeldLock {
    anchor: Option<MmapRaw>,
    /// Closed in a forked child.
    descriptor: Option<RawFd>,
    generation: Generation,
}

/// Whether others may hold the same bytes.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Shared = libc::F_RDLCK as _,
    Exclusive = libc::F_WRLCK as _,
}

fn request(kind: Kind, bytes: Range<u64>) -> libc::flock {
    // SAFETY: `flock` is plain integers.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = kind as _;
    lock.l_start = bytes.start as _;
    lock.l_len = (bytes.end - bytes.start) as _;
    lock
}

pub(crate) fn open_to_lock(path: &str) -> io::Result<File> {
    above_streams(|| File::options().read(true).write(true).open(path))
}

/// The same file under a new open file description, even if it has no name.
pub(crate) fn reopen(file: &File) -> io::Result<File> {
    // `/proc/self` lists no descriptor once the main thread has exited.
    open_to_lock(&format!("/proc/thread-self/fd/{}", file.as_raw_fd()))
}

/// Whether anybody holds a lock on one of `bytes`.
pub(crate) fn is_locked(file: &File, bytes: Range<u64>) -> io::Result<bool> {
    let mut lock = request(Kind::Exclusive, bytes);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock))?;
    Ok(i32::from(lock.l_type) != libc::F_UNLCK)
}

/// Locks `bytes` for as long as this open file description lasts, unless somebody is in the way.
pub(crate) fn try_lock(file: &File, kind: Kind, bytes: Range<u64>) -> io::Result<bool> {
    match fcntl(file, FcntlArg::F_OFD_SETLK(&request(kind, bytes))) {
        Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
        result => Ok(result.map(|_| true)?),
    }
}

/// As [`try_lock`] for a shared lock, but it waits for whoever is in the way.
pub(crate) fn share(file: &File, bytes: Range<u64>) -> io::Result<()> {
    fcntl(file, FcntlArg::F_OFD_SETLKW(&request(Kind::Shared, bytes)))?;
    Ok(())
}

impl HeldLock {
    /// Locks `bytes` of the file that `open` opens afresh, on any file system, unless somebody is in
    /// the way. It takes up a descriptor.
    pub(crate) fn with_descriptor(
        open: impl FnOnce() -> io::Result<File>,
        kind: Kind,
        bytes: Range<u64>,
    ) -> io::Result<Option<Self>> {
        let mut uninherited = hold_off_forks();
        let file = open()?;
        if !try_lock(&file, kind, bytes)? {
            return Ok(None);
        }
        let (mut held, descriptor) = (Self::anchor(&file)?, file.into_raw_fd());
        uninherited.descriptors.push(descriptor);
        held.descriptor = Some(descriptor);
        Ok(Some(held))
    }

    /// Locks `byte` of the file that `open` opens afresh, unless somebody has. It fails unless
    /// `other`, another description of the file, shows that the lock outlives its descriptor.
    pub(crate) fn without_descriptor(
        open: impl FnOnce() -> io::Result<File>,
        byte: u64,
        other: &File,
    ) -> io::Result<Option<Self>> {
        // Declared first, so that the descriptor is closed before any child could inherit it.
        let _no_forks = hold_off_forks();
        let file = open()?;
        if !try_lock(&file, Kind::Exclusive, byte..byte + 1)? {
            return Ok(None);
        }
        // A lock on `byte` itself could be a rival's, taken the moment that ours dropped.
        let proof = 1 << 62 | RandomState::new().hash_one(byte) >> 3;
        try_lock(&file, Kind::Shared, proof..proof + 1)?;
        let held = Self::anchor(&file)?;
        drop(file);
        if !is_locked(other, proof..proof + 1)? {
            return Err(io::Error::other("a mapping does not keep a lock on this file system"));
        }
        Ok(Some(held))
    }

    fn anchor(file: &File) -> io::Result<Self> {
        let anchor = MmapOptions::new().len(1).map_raw_read_only(file)?;
        anchor.advise(Advice::DontFork)?;
        Ok(Self { anchor: Some(anchor), descriptor: None, generation: Generation::current() })
    }
}

impl Drop for HeldLock {
    fn drop(&mut self) {
        // A child has neither, and may have put something else at the address or the number.
        if !self.generation.is_current() {
            return std::mem::forget(self.anchor.take());
        }
        if let Some(descriptor) = self.descriptor {
            let mut uninherited = hold_off_forks();
            uninherited.descriptors.retain(|&listed| listed != descriptor);
            // SAFETY: the descriptor is this value's own.
            unsafe { libc::close(descriptor) };
        }
    }
}
