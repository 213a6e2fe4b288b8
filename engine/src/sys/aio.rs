//! Many direct transfers at once, by Linux AIO.
//!
//! A slot's lock must outlive every transfer that its backend started, or a reaper would hand out a
//! frame that the disk is still using. AIO obeys that: the kernel waits for a dying process's requests
//! before it removes the mapping that holds the lock. It does not wait for those of io_uring.

use super::per_process::PerProcess;
use nix::errno::Errno;
use std::fs::File;
use std::io::{IoSlice, IoSliceMut};
use std::os::fd::AsRawFd;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Requests in flight at one time.
const DEPTH: usize = 32;
const READ_VECTOR: u16 = 7;
const WRITE_VECTOR: u16 = 8;

/// The kernel's `struct iocb`. Only the two words that are zero here depend on byte order.
#[derive(Default)]
#[repr(C)]
struct Request {
    index: u64,
    key_and_flags: [u32; 2],
    operation: u16,
    priority: i16,
    descriptor: u32,
    pieces: u64,
    piece_count: u64,
    offset: i64,
    unused: [u64; 2],
}

/// The kernel's `struct io_event`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Completion {
    index: u64,
    request: u64,
    result: i64,
    unused: i64,
}

/// A queue in the kernel. Ending one takes tens of milliseconds, so the process keeps its idle ones.
struct Context(libc::c_ulong);

impl Context {
    /// A forked child has none of its parent's.
    fn idle_ones() -> MutexGuard<'static, Vec<Self>> {
        static IDLE: PerProcess<Mutex<Vec<Context>>> = PerProcess::new();
        IDLE.get_or_make(|_| Mutex::default()).lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `None` where AIO is forbidden, or `fs.aio-max-nr` has been reached.
    fn take() -> Option<Self> {
        let idle = Self::idle_ones().pop();
        idle.or_else(|| {
            let mut id: libc::c_ulong = 0;
            // SAFETY: the kernel writes one word.
            (unsafe { libc::syscall(libc::SYS_io_setup, DEPTH, &raw mut id) } == 0)
                .then_some(Self(id))
        })
    }

    /// Runs `requests`, and puts the result of each in `results`. Nothing here can panic, and nothing
    /// is in flight afterwards. A request that the kernel refuses keeps the result that it had.
    ///
    /// # Safety
    ///
    /// The memory that each request names may be used as it says, until this returns.
    unsafe fn run(self, mut requests: &[&mut Request], results: &mut [i64]) {
        let (mut completions, mut in_flight) = ([Completion::default(); DEPTH], 0);
        while in_flight > 0 || !requests.is_empty() {
            let room = requests.len().min(DEPTH - in_flight);
            if room > 0 {
                // SAFETY: the caller's promise, and these are `room` pointers to requests.
                let sent =
                    unsafe { libc::syscall(libc::SYS_io_submit, self.0, room, requests.as_ptr()) };
                in_flight += sent.max(0) as usize;
                requests = requests.get(sent.max(1) as usize..).unwrap_or_default();
            }
            if in_flight == 0 {
                continue;
            }
            let least = if requests.is_empty() { in_flight } else { 1 };
            let (place, no_timeout) =
                (completions.as_mut_ptr(), std::ptr::null::<libc::timespec>());
            // SAFETY: there is room for `DEPTH` completions.
            let ended = unsafe {
                libc::syscall(libc::SYS_io_getevents, self.0, least, DEPTH, place, no_timeout)
            };
            if ended < 0 && Errno::last() != Errno::EINTR {
                // SAFETY: the call takes no pointer. It waits for all that is in flight.
                unsafe { libc::syscall(libc::SYS_io_destroy, self.0) };
                return;
            }
            for completion in completions.iter().take(ended.max(0) as usize) {
                in_flight = in_flight.saturating_sub(1);
                if let Some(result) = results.get_mut(completion.index as usize) {
                    *result = completion.result;
                }
            }
        }
        Self::idle_ones().push(self);
    }
}

/// # Safety
///
/// `Piece` has the layout of an `iovec`, and the pieces may be used for `operation` during the call.
unsafe fn transfer<'p, Piece: std::ops::Deref<Target = [u8]> + 'p>(
    file: &File,
    operation: u16,
    runs: impl Iterator<Item = (u64, &'p [Piece])>,
) -> Vec<bool> {
    let describe = |(index, (offset, pieces)): (usize, (u64, &[Piece]))| {
        let request = Request {
            index: index as u64,
            operation,
            descriptor: file.as_raw_fd().cast_unsigned(),
            pieces: pieces.as_ptr().expose_provenance() as u64,
            piece_count: pieces.len() as u64,
            offset: offset.cast_signed(),
            ..Request::default()
        };
        (request, pieces.iter().map(|piece| piece.len() as i64).sum::<i64>())
    };
    let (mut requests, lengths): (Vec<_>, Vec<_>) = runs.enumerate().map(describe).unzip();
    let mut results = vec![-1; requests.len()];
    if let Some(context) = Context::take() {
        // SAFETY: the caller's promise.
        unsafe { context.run(&Vec::from_iter(&mut requests), &mut results) };
    }
    results.into_iter().zip(lengths).map(|(result, length)| result == length).collect()
}

/// Fills each run of pieces from its offset, and says for each whether all of it was read.
pub(crate) fn read(file: &File, runs: &mut [(u64, &mut [IoSliceMut<'_>])]) -> Vec<bool> {
    // SAFETY: the standard library promises the layout, and the pieces are borrowed mutably.
    unsafe { transfer(file, READ_VECTOR, runs.iter().map(|(offset, pieces)| (*offset, &**pieces))) }
}

/// Writes each run of pieces at its offset, and says for each whether all of it was written.
pub(crate) fn write(file: &File, runs: &[(u64, &mut [IoSlice<'_>])]) -> Vec<bool> {
    // SAFETY: the standard library promises the layout, and the kernel only reads the pieces.
    unsafe {
        transfer(file, WRITE_VECTOR, runs.iter().map(|(offset, pieces)| (*offset, &**pieces)))
    }
}
