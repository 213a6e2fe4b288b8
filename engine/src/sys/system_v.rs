//! System V shared memory that is marked for removal as soon as it is made. Linux lets others attach
//! to it by its id all the same, and frees it with the last of them, so no death can leak it.

use nix::errno::Errno;
use std::mem::MaybeUninit;
use std::sync::atomic::AtomicU64;

/// Words that are attached until this is dropped.
pub(crate) struct SharedWords {
    pub(crate) id: i32,
    words: *const [AtomicU64],
}

impl SharedWords {
    /// Makes `count` zeroed words that only this user can attach to.
    pub(crate) fn create(count: usize) -> nix::Result<Self> {
        // SAFETY: these calls touch no memory of ours.
        unsafe {
            let id =
                Errno::result(libc::shmget(libc::IPC_PRIVATE, count * 8, libc::IPC_CREAT | 0o600))?;
            let attached = Self::attach(id);
            libc::shmctl(id, libc::IPC_RMID, std::ptr::null_mut());
            attached
        }
    }

    pub(crate) fn attach(id: i32) -> nix::Result<Self> {
        // SAFETY: the kernel picks a free address.
        let start = Errno::result(unsafe { libc::shmat(id, std::ptr::null(), 0) } as isize)?
            as *const AtomicU64;
        let mut attached = Self { id, words: std::ptr::slice_from_raw_parts(start, 0) };
        let mut status = MaybeUninit::uninit();
        // SAFETY: the call fills in the status. While we are attached the id means this memory.
        let bytes = unsafe {
            Errno::result(libc::shmctl(id, libc::IPC_STAT, status.as_mut_ptr()))?;
            status.assume_init().shm_segsz
        };
        attached.words = std::ptr::slice_from_raw_parts(start, bytes / 8);
        Ok(attached)
    }

    #[inline]
    pub(crate) fn words(&self) -> &[AtomicU64] {
        // SAFETY: the memory is attached and aligned, and atomics bear any bytes and any writer.
        unsafe { &*self.words }
    }

    /// Gives the memory back although others are attached. It reads as zeros afterwards.
    pub(crate) fn discard(&self) {
        // SAFETY: to any reader this is as if zeros had been stored.
        unsafe {
            libc::madvise(self.words.cast_mut().cast(), self.words.len() * 8, libc::MADV_REMOVE)
        };
    }
}

impl Drop for SharedWords {
    fn drop(&mut self) {
        // SAFETY: every reference to the words borrowed `self`.
        unsafe { libc::shmdt(self.words.cast()) };
    }
}
