//! The kernel locks that say which slots have a live owner: one byte each of the segment's own file.
//!
//! That file is in memory, whereas the data directory may be on a file system where a mapping keeps
//! no lock. Byte 0 says that the segment is in use.

use crate::sys::file_lock::{HeldLock, open_to_lock, reopen};
use crate::sys::slot_view::SlotView;
use crate::sys::{file_lock, futex};
use pagepool_shmem::SlotId;
use pagepool_shmem::crash::{Point, point};
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

/// From here on, a byte stands for a process that needs to show that it lives without a slot.
const PROCESSES: u64 = 1 << 32;

/// The file of a segment. Its own description holds no slot's lock.
pub(crate) struct SlotLocks {
    file: File,
    /// The device and inode that the descriptor had at first.
    inode: (u64, u64),
}

fn inode(file: &File) -> io::Result<(u64, u64)> {
    file.metadata().map(|metadata| (metadata.dev(), metadata.ino()))
}

impl SlotLocks {
    pub(crate) fn new(file: File) -> io::Result<Self> {
        Ok(Self { inode: inode(&file)?, file })
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    /// Takes the lock of `slot` in the segment `token`, unless a live process has it.
    pub(crate) fn try_lock(&self, token: u64, slot: SlotId) -> io::Result<Option<HeldLock>> {
        self.try_lock_byte(token, slot.link().into())
    }

    /// Takes the lock that says that the process with this number lives.
    pub(crate) fn lock_process(&self, token: u64, number: u64) -> io::Result<HeldLock> {
        self.try_lock_byte(token, PROCESSES + number)?.ok_or(io::ErrorKind::WouldBlock.into())
    }

    /// When that cannot be told, it is taken to.
    pub(crate) fn process_lives(&self, number: u64) -> bool {
        file_lock::is_locked(&self.file, PROCESSES + number..PROCESSES + number + 1).unwrap_or(true)
    }

    fn try_lock_byte(&self, token: u64, byte: u64) -> io::Result<Option<HeldLock>> {
        if file_lock::is_locked(&self.file, byte..byte + 1)? {
            return Ok(None);
        }
        HeldLock::without_descriptor(|| self.reopen(token), byte, &self.file)
    }

    fn reopen(&self, token: u64) -> io::Result<File> {
        let by_name = |error| {
            // A process without /proc.
            let path = format!("/dev/shm/{}", segment_name(token));
            open_to_lock(&path).map_err(|_| error)
        };
        let file = reopen(&self.file).or_else(by_name)?;
        // Every slot would look free in a file that took the number after a stray `close`.
        if inode(&file)? != self.inode {
            return Err(io::Error::other("the program has closed the segment's descriptor"));
        }
        Ok(file)
    }
}

/// A slot that this process alone may use. It is clean when taken and is cleaned when dropped.
pub(crate) struct LockedSlot {
    view: SlotView,
    _lock: HeldLock,
}

impl LockedSlot {
    pub(super) fn new(view: SlotView, lock: HeldLock) -> Self {
        point(Point::SlotLocked);
        let locked = Self { view, _lock: lock };
        locked.clean();
        locked
    }

    /// Whoever keeps a copy of it must keep `self` too.
    pub(crate) fn view(&self) -> &SlotView {
        &self.view
    }

    fn clean(&self) {
        let latches = self.view.latches();
        if latches.slot().is_taken() {
            // SAFETY: we hold the slot's lock, so its backend is dead, or is this one and has no
            // guard left that could borrow from it.
            unsafe { self.view.segment().reap(latches.me(), &futex::wake) };
        }
    }
}

impl Drop for LockedSlot {
    fn drop(&mut self) {
        self.clean();
    }
}

/// The name under `/dev/shm` of the segment with this token.
pub fn segment_name(token: u64) -> String {
    format!("pagepool.{}.{token:016x}", nix::unistd::geteuid())
}

/// Fails unless backends could prove that they live by locks on `file`, which nobody uses yet.
pub fn check_slot_locks(file: &File) -> io::Result<()> {
    HeldLock::without_descriptor(|| reopen(file), 1, file).map(drop)
}

/// Marks `segment` as in use for as long as any process has this descriptor or a mapping of it.
/// It waits for a removal that is under way.
pub fn mark_in_use(segment: &File) -> io::Result<()> {
    file_lock::share(segment, 0..1)
}

/// Keeps everybody from using `segment` until it is closed. `false` if somebody does already.
pub fn try_keep_unused(segment: &File) -> io::Result<bool> {
    file_lock::try_lock(segment, file_lock::Kind::Exclusive, 0..1)
}

/// Whether anybody has called [`mark_in_use`] on `segment`, and still has it.
pub(super) fn is_in_use(segment: &File) -> io::Result<bool> {
    file_lock::is_locked(segment, 0..1)
}
