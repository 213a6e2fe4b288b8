//! Counters that processes share outside any segment, and that a fork does not blank.

use memmap2::MmapOptions;
use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::sync::atomic::AtomicU64;

/// Maps `count` words of `file`, which is grown to fit, for the rest of the process's life.
pub fn shared_words(file: &File, count: usize) -> io::Result<&'static [AtomicU64]> {
    let bytes = count.checked_mul(size_of::<u64>()).ok_or(io::ErrorKind::InvalidInput)?;
    if file.metadata()?.len() < bytes as u64 {
        file.set_len(bytes as u64)?;
    }
    let mapping = ManuallyDrop::new(MmapOptions::new().len(bytes).map_raw(file)?);
    // SAFETY: the new mapping is aligned, long enough and never unmapped, and holds only atomics.
    Ok(unsafe { std::slice::from_raw_parts(mapping.as_mut_ptr().cast(), count) })
}
