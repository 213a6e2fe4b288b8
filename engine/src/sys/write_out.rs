//! Starting a file's write-back early, so that the kernel has no backlog when a checkpoint comes.

use std::fs::File;
use std::os::fd::AsRawFd;

/// It does not wait, and so leaves any failure for the next sync to report.
pub(crate) fn start_write_out(file: &File) {
    // SAFETY: the call takes no pointer.
    unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
}
