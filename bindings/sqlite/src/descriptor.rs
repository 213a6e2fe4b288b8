//! A database file's descriptor, and its locks on bytes.
//!
//! They are open-file-description locks, so closing another descriptor of the file does not drop
//! them. A forked child would share them, and so gets a dead descriptor in place of this one.

use crate::failure::{OrCode, Result};
use crate::ffi::{IOERR_LOCK, IOERR_UNLOCK, PERM};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, FcntlArg, OFlag, fcntl};
use nix::sys::stat::Mode;
use pagepool_engine::sys::fork::hold_off_forks;
use pagepool_engine::sys::gentle_file::GentleFile;
use std::fs::{File, Permissions};
use std::io;
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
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
    /// Taken by a [`GentleFile`], for as long as it takes to close a descriptor.
    pub is_fence: bool,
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

/// Opens a file that plain SQLite, or the program itself, may have POSIX locks on.
pub fn open_gently(
    path: &Path,
    is_writable: bool,
    may_create: bool,
    mode: u32,
) -> io::Result<GentleFile> {
    let mut flags = OFlag::O_NOFOLLOW | if is_writable { OFlag::O_RDWR } else { OFlag::O_RDONLY };
    flags.set(OFlag::O_CREAT, is_writable && may_create);
    GentleFile::open(AT_FDCWD, path.as_os_str().as_bytes(), flags, Mode::from_bits_truncate(mode))
}

pub struct Descriptor(ManuallyDrop<Arc<GentleFile>>);

impl Descriptor {
    pub fn open(path: &Path, is_writable: bool, may_create: bool, mode: u32) -> io::Result<Self> {
        let mut uninherited = hold_off_forks();
        let file = open_gently(path, is_writable, may_create, mode)?;
        // SAFETY: only `drop` lets go of the file, and it has it forgotten first.
        unsafe { uninherited.disable_in_children(&file) };
        Ok(Self(ManuallyDrop::new(Arc::new(file))))
    }

    pub fn file(&self) -> &Arc<GentleFile> {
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
        let mut lock = request(Hold::Exclusive, bytes);
        fcntl(&**self.0, FcntlArg::F_OFD_GETLK(&mut lock)).or_code(IOERR_LOCK)?;
        Ok((lock.l_type != Hold::None as libc::c_short).then_some(Conflict {
            is_exclusive: lock.l_type == Hold::Exclusive as libc::c_short,
            is_ours: lock.l_pid == -1,
            is_fence: (lock.l_pid, lock.l_start, lock.l_len) == (-1, 0, 0),
        }))
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        self.release_quietly(EVERY_BYTE);
        // Until the file is closed or parked, or a child would share the locks of its next user.
        let mut uninherited = hold_off_forks();
        uninherited.forget(&self.0);
        // SAFETY: `self` is not used again.
        unsafe { ManuallyDrop::drop(&mut self.0) };
    }
}

/// As SQLite does: gives a file that is still empty this mode, whatever the umask.
pub fn set_mode_if_empty(file: &File, mode: u32) {
    if file.metadata().is_ok_and(|found| found.len() == 0 && found.mode() & 0o777 != mode) {
        let _ = file.set_permissions(Permissions::from_mode(mode));
    }
}
