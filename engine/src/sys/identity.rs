//! Tells one file from another that reused its inode number, and from its own earlier state.

use nix::sys::statfs::{OVERLAYFS_SUPER_MAGIC, fstatfs};
use nix::sys::utsname::uname;
use nix::time::{ClockId, clock_getres};
use pagepool_shmem::{FileIdentity, Times};
use rustix::fs::{AtFlags, StatxFlags, statx};
use std::fs::{File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, UNIX_EPOCH};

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

/// Whether `file` still has a name. It does not ask for the timestamps, since after that Linux gives the
/// next write new ones, which makes its sync slower.
pub(crate) fn is_linked(file: &File) -> io::Result<bool> {
    match statx(file, c"", AtFlags::EMPTY_PATH, StatxFlags::NLINK) {
        Ok(found) => Ok(found.stx_nlink > 0),
        Err(_) => Ok(file.metadata()?.nlink() > 0),
    }
}

pub(crate) fn times(metadata: &Metadata) -> Times {
    let nanoseconds =
        |seconds: i64, rest: i64| seconds.wrapping_mul(1_000_000_000).wrapping_add(rest) as u64;
    Times {
        modified: nanoseconds(metadata.mtime(), metadata.mtime_nsec()),
        changed: nanoseconds(metadata.ctime(), metadata.ctime_nsec()),
    }
}

/// The time by the clock that stamps files.
pub(crate) fn now() -> u64 {
    UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_nanos() as u64)
}

/// How long two changes to a file can have the same timestamps, although they were read in between.
pub(crate) fn timestamp_tick() -> Duration {
    let release = uname().map(|names| names.release().to_string_lossy().into_owned());
    let release = release.unwrap_or_default();
    let mut numbers = release.split(['.', '-']).map(|part| part.parse().unwrap_or(0));
    if (numbers.next(), numbers.next()) >= (Some(6), Some(13)) {
        return Duration::ZERO;
    }
    // Twice, since the coarse clock is itself up to a tick behind.
    clock_getres(ClockId::CLOCK_REALTIME_COARSE)
        .map_or(Duration::ZERO, |tick| 2 * Duration::from(tick))
}

/// Whether the file changed so lately that the next change could get the same timestamps.
pub fn has_just_changed(metadata: &Metadata) -> bool {
    // Longer than a tick of the clock, on file systems without fractions of a second and with.
    let tick = if metadata.ctime_nsec() == 0 { 3_000_000_000 } else { 25_000_000 };
    now().saturating_sub(times(metadata).changed) < tick
}

pub(crate) fn is_on_overlayfs(file: &File) -> bool {
    fstatfs(file).is_ok_and(|found| found.filesystem_type() == OVERLAYFS_SUPER_MAGIC)
}
