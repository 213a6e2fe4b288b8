//! Tells one file from another that reused its inode number.

use pagepool_shmem::FileIdentity;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::time::UNIX_EPOCH;

pub(crate) fn identity(file: &File) -> io::Result<FileIdentity> {
    let metadata = file.metadata()?;
    let mut generation: libc::c_long = 0;
    // SAFETY: this request writes at most one `long`, to the address given.
    let has_generation = metadata.is_file()
        && unsafe { libc::ioctl(file.as_raw_fd(), libc::FS_IOC_GETVERSION, &mut generation) } == 0;
    // Birth times are as coarse as the clock's tick, so they are the second choice.
    let birth =
        || Some(metadata.created().ok()?.duration_since(UNIX_EPOCH).ok()?.as_nanos() as u64);
    let incarnation = if has_generation { generation as u64 } else { birth().unwrap_or(0) };
    Ok(FileIdentity { device: metadata.dev(), inode: metadata.ino(), incarnation })
}
