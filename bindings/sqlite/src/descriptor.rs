//! A database file's descriptor, and its locks on bytes.
//!
//! They are open-file-description locks, so closing another descriptor of the file does not drop
//! them. A forked child would share them, and so gets a dead descriptor in place of this one.

use crate::failure::{OrCode, Result};
use crate::ffi::IOERR_LOCK;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use pagepool::internal::{StreamsPlugged, raised};
use std::cell::RefCell;
use std::fs::{File, Metadata};
use std::io;
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::rc::Rc;
use std::sync::{Mutex, MutexGuard, Once, PoisonError};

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

struct Registry {
    open: Vec<RawFd>,
    /// Closing these now could drop the POSIX locks of a plain connection in this process.
    parked: Vec<File>,
}

static REGISTRY: Mutex<Registry> = Mutex::new(Registry { open: Vec::new(), parked: Vec::new() });

thread_local! {
    static HELD_ACROSS_FORK: RefCell<Option<MutexGuard<'static, Registry>>> = const { RefCell::new(None) };
}

fn registry() -> MutexGuard<'static, Registry> {
    REGISTRY.lock().unwrap_or_else(PoisonError::into_inner)
}

extern "C" fn before_fork() {
    HELD_ACROSS_FORK.set(Some(registry()));
}

extern "C" fn in_parent() {
    HELD_ACROSS_FORK.take();
}

extern "C" fn in_child() {
    let Some(mut registry) = HELD_ACROSS_FORK.take() else { return };
    // The parent may use these again.
    registry.parked.clear();
    // SAFETY: each number stays open, so its owner keeps a valid descriptor, on which all I/O fails.
    unsafe {
        let dead = libc::open(c"/".as_ptr(), libc::O_PATH | libc::O_CLOEXEC);
        registry.open.drain(..).for_each(|fd| _ = libc::dup3(dead, fd, libc::O_CLOEXEC));
        libc::close(dead);
    }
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

pub struct Descriptor(ManuallyDrop<Rc<File>>);

impl Descriptor {
    pub fn open(path: &Path, is_writable: bool, may_create: bool) -> io::Result<Self> {
        static INSTALL: Once = Once::new();
        // SAFETY: the handlers are plain functions, and this library is never unloaded.
        INSTALL.call_once(|| unsafe {
            libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child));
        });
        // Before the registry, whose fork handler may run after the one that guards the plugs.
        let _plugged = StreamsPlugged::now();
        let mut registry = registry();
        let identity = |file: io::Result<Metadata>| file.ok().map(|file| (file.dev(), file.ino()));
        let serves = |file: &File| {
            let mode = if is_writable { libc::O_RDWR } else { libc::O_RDONLY };
            identity(file.metadata()) == identity(path.metadata())
                && fcntl(file, FcntlArg::F_GETFL).is_ok_and(|flags| flags & libc::O_ACCMODE == mode)
        };
        let file = match registry.parked.iter().position(serves) {
            Some(index) => registry.parked.swap_remove(index),
            None => raised(
                File::options()
                    .read(true)
                    .write(is_writable)
                    .create(is_writable && may_create)
                    .mode(0o644)
                    .open(path)?,
            )?,
        };
        registry.open.push(file.as_raw_fd());
        Ok(Self(ManuallyDrop::new(Rc::new(file))))
    }

    pub fn file(&self) -> &Rc<File> {
        &self.0
    }

    /// Sets how `bytes` are held. `false` if another's lock is in the way.
    pub fn hold(&self, hold: Hold, bytes: Range<i64>) -> Result<bool> {
        match fcntl(&**self.0, FcntlArg::F_OFD_SETLK(&request(hold, bytes))) {
            Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
            result => result.map(|_| true).or_code(IOERR_LOCK),
        }
    }

    pub fn release(&self, bytes: Range<i64>) -> Result<()> {
        self.hold(Hold::None, bytes).map(drop)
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
        let mut registry = registry();
        registry.parked.retain(is_in_plain_use);
        registry.open.retain(|&fd| fd != self.0.as_raw_fd());
        // SAFETY: `self` is not used again.
        let file = Rc::into_inner(unsafe { ManuallyDrop::take(&mut self.0) });
        // Otherwise the close itself drops our locks, so no plain connection gets in before it.
        if let Some(file) = file.filter(is_in_plain_use) {
            let _ = fcntl(&file, FcntlArg::F_OFD_SETLK(&request(Hold::None, EVERY_BYTE)));
            registry.parked.push(file);
        }
    }
}
