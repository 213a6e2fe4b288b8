//! Counters that processes share outside any segment, and that a fork does not blank.

use nix::sys::mman::{MapFlags, ProtFlags, mmap};
use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::sync::atomic::AtomicU64;

/// Maps `count` words of `file`, which is grown to fit, for the rest of the process's life.
pub fn shared_words(file: &File, count: usize) -> io::Result<&'static [AtomicU64]> {
    let bytes = count
        .checked_mul(size_of::<u64>())
        .and_then(NonZeroUsize::new)
        .ok_or(io::ErrorKind::InvalidInput)?;
    if file.metadata()?.len() < bytes.get() as u64 {
        file.set_len(bytes.get() as u64)?;
    }
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: the new mapping is aligned, long enough and never unmapped, and holds only atomics.
    unsafe {
        let start = mmap(None, bytes, access, MapFlags::MAP_SHARED, file, 0)?;
        Ok(std::slice::from_raw_parts(start.cast().as_ptr(), count))
    }
}
