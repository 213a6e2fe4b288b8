//! A database file's descriptor, and its locks on bytes.
//!
//! They are open-file-description locks, so closing another descriptor of the file does not drop
//! them. A forked child would share them, and so gets a dead descriptor in place of this one.

use crate::failure::{OrCode, Result};
use crate::ffi::{IOERR_LOCK, IOERR_UNLOCK, PERM};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use pagepool_engine::sys::fork::hold_off_forks;
use pagepool_engine::sys::standard_streams::above_streams;
use std::fs::{File, Metadata, Permissions};
use std::io;
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

const EVERY_BYTE: Range<i64> = 0..i64::MAX;

#[derive(Clone, Copy, PartialEq)]
pub enum Hold {
    None = libc::F_UNLCK as _,
    Shared = libc::F_RDLCK as _,
    Exclusive = libc::F_WRLCK as _,
}

/// Somebody else's lock.
pub struct Conflict {
    pub is_exclusive: bool,
    /// Taken by a connection of this library, as against plain SQLite's POSIX locks.
    pub is_ours: bool,
}

fn request(hold: Hold, bytes: Range<i64>) -> libc::flock {
    // SAFETY: `flock` is plain integers.
    let zeroed: libc::flock = unsafe { std::mem::zeroed() };
    libc::flock {
        l_type: hold as _,
        l_start: bytes.start,
        l_len: bytes.end - bytes.start,
        ..zeroed
    }
}

fn conflict(file: &File, bytes: Range<i64>) -> nix::Result<Option<Conflict>> {
    let mut lock = request(Hold::Exclusive, bytes);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock))?;
    let is_exclusive = lock.l_type == Hold::Exclusive as libc::c_short;
    Ok((lock.l_type != Hold::None as libc::c_short)
        .then_some(Conflict { is_exclusive, is_ours: lock.l_pid == -1 }))
}

pub struct Descriptor(ManuallyDrop<Arc<File>>);

impl Descriptor {
    pub fn open(path: &Path, is_writable: bool, may_create: bool, mode: u32) -> io::Result<Self> {
        let mut uninherited = hold_off_forks();
        let identity = |file: io::Result<Metadata>| file.ok().map(|file| (file.dev(), file.ino()));
        let serves = |file: &File| {
            let access = if is_writable { libc::O_RDWR } else { libc::O_RDONLY };
            identity(file.metadata()) == identity(path.metadata())
                && fcntl(file, FcntlArg::F_GETFL)
                    .is_ok_and(|flags| flags & libc::O_ACCMODE == access)
        };
        let file = match uninherited.parked.iter().position(serves) {
            Some(index) => uninherited.parked.swap_remove(index),
            None => above_streams(|| {
                let mut options = File::options();
                options.read(true).write(is_writable).create(is_writable && may_create);
                options.mode(mode).custom_flags(libc::O_NOFOLLOW).open(path)
            })?,
        };
        // SAFETY: only `drop` lets go of the file, and it has it forgotten first.
        unsafe { uninherited.disable_in_children(&file) };
        Ok(Self(ManuallyDrop::new(Arc::new(file))))
    }

    pub fn file(&self) -> &Arc<File> {
        &self.0
    }

    /// Sets how `bytes` are held. `false` if another's lock is in the way.
    pub fn hold(&self, hold: Hold, bytes: Range<i64>) -> Result<bool> {
        match fcntl(&**self.0, FcntlArg::F_OFD_SETLK(&request(hold, bytes))) {
            Err(
                Errno::EAGAIN
                | Errno::EACCES
                | Errno::ETIMEDOUT
                | Errno::EBUSY
                | Errno::EINTR
                | Errno::ENOLCK,
            ) if hold != Hold::None => Ok(false),
            Err(errno) if hold == Hold::None => Err(errno).or_code(IOERR_UNLOCK),
            Err(errno @ Errno::EPERM) => Err(errno).or_code(PERM),
            result => result.map(|_| true).or_code(IOERR_LOCK),
        }
    }

    pub fn release(&self, bytes: Range<i64>) -> Result<()> {
        self.hold(Hold::None, bytes).map(drop)
    }

    /// In a forked child it fails, and has nothing to release.
    pub fn release_quietly(&self, bytes: Range<i64>) {
        let _ = fcntl(&**self.0, FcntlArg::F_OFD_SETLK(&request(Hold::None, bytes)));
    }

    pub fn release_all(&self) -> Result<()> {
        self.release(EVERY_BYTE)
    }

    /// One of the locks that others have on `bytes`.
    pub fn conflict(&self, bytes: Range<i64>) -> Result<Option<Conflict>> {
        conflict(&self.0, bytes).or_code(IOERR_LOCK)
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        let is_in_plain_use = |file: &File| {
            conflict(file, crate::locks::PLAIN_SHARED)
                .is_ok_and(|lock| lock.is_some_and(|lock| !lock.is_ours))
        };
        let mut uninherited = hold_off_forks();
        uninherited.parked.retain(is_in_plain_use);
        uninherited.forget(&self.0);
        // SAFETY: `self` is not used again.
        let file = Arc::into_inner(unsafe { ManuallyDrop::take(&mut self.0) });
        // Closing it would drop the POSIX locks of a plain connection in this process, so it is parked.
        // Otherwise the close itself drops our locks, so no plain connection gets in before it.
        if let Some(file) = file.filter(is_in_plain_use) {
            let _ = fcntl(&file, FcntlArg::F_OFD_SETLK(&request(Hold::None, EVERY_BYTE)));
            uninherited.parked.push(file);
        }
    }
}

/// As SQLite does: gives a file that is still empty this mode, whatever the umask.
pub fn set_mode_if_empty(file: &File, mode: u32) {
    if file.metadata().is_ok_and(|found| found.len() == 0 && found.mode() & 0o777 != mode) {
        let _ = file.set_permissions(Permissions::from_mode(mode));
    }
}
