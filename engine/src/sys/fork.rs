//! Makes `fork` harmless. In the child, private zero pages replace every mapped segment, so that
//! inherited guards release nothing and inherited handles find a retired, empty pool. The pages that
//! the process holds are copied there, so that inherited guards keep their bytes. Descriptors that
//! carry a lock of the parent's are closed or disabled.

use super::gentle_file::Parked;
use pagepool_shmem::{Segment, SlotId};
use std::cell::Cell;
use std::fs::File;
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, Once, PoisonError};

/// What a child must not inherit.
pub struct Uninherited {
    pub(super) mappings: Vec<Range<usize>>,
    /// This process's slots, each of which is taken off the list before its segment is unmapped.
    pub(super) slots: Vec<(Segment<'static>, SlotId)>,
    /// Closed in the child.
    pub(super) descriptors: Vec<RawFd>,
    /// Replaced in the child by one on which all I/O fails, since its owner will use the number.
    disabled: Vec<RawFd>,
}

impl Uninherited {
    /// Keeps children from sharing `file` and its locks.
    ///
    /// # Safety
    ///
    /// The file stays open until it is passed to [`Uninherited::forget`].
    pub unsafe fn disable_in_children(&mut self, file: &File) {
        self.disabled.push(file.as_raw_fd());
    }

    /// Undoes [`Uninherited::disable_in_children`].
    pub fn forget(&mut self, file: &File) {
        self.disabled.retain(|&fd| fd != file.as_raw_fd());
    }
}

/// What stands in for closed standard streams, and how many calls rely on it.
pub(super) struct Plugs {
    pub(super) open: Vec<OwnedFd>,
    pub(super) users: usize,
}

// Locked in this order.
static UNINHERITED: Mutex<Uninherited> = Mutex::new(Uninherited {
    mappings: Vec::new(),
    slots: Vec::new(),
    descriptors: Vec::new(),
    disabled: Vec::new(),
});
static PARKED: Mutex<Parked> = Mutex::new(Parked::EMPTY);
static PLUGS: Mutex<Plugs> = Mutex::new(Plugs { open: Vec::new(), users: 0 });

static GENERATION: AtomicU64 = AtomicU64::new(0);

/// Where a page is, and its bytes.
type PageCopy = (*mut u8, Vec<u8>);
type Guard<T> = MutexGuard<'static, T>;
type Guards = (Guard<Uninherited>, Guard<Parked>, Guard<Plugs>, Vec<PageCopy>);

thread_local! {
    /// It has no destructor, so it is still there for a fork by an exit handler.
    static HELD_ACROSS_FORK: Cell<Option<ManuallyDrop<Guards>>> = const { Cell::new(None) };
}

/// Tells a process from its forked children, whatever their pids.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Generation(u64);

impl Generation {
    /// This process's. It changes only at forks after the first call of [`hold_off_forks`].
    #[inline]
    pub fn current() -> Self {
        Self(GENERATION.load(Relaxed))
    }

    /// Whether this is still the process that it was taken in.
    #[inline]
    pub fn is_current(self) -> bool {
        self == Self::current()
    }
}

fn install_handlers() {
    static INSTALL: Once = Once::new();
    // SAFETY: the handlers are plain functions that live as long as this library.
    INSTALL.call_once(|| unsafe {
        libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child));
    });
}

/// No thread forks while the guard lives.
pub fn hold_off_forks() -> MutexGuard<'static, Uninherited> {
    install_handlers();
    lock(&UNINHERITED)
}

/// No thread forks while the guard lives, so no child inherits a fence.
pub(super) fn parked() -> MutexGuard<'static, Parked> {
    install_handlers();
    lock(&PARKED)
}

pub(super) fn plugs() -> MutexGuard<'static, Plugs> {
    install_handlers();
    lock(&PLUGS)
}

/// Whether this process has a segment mapped, so that it may have references into one.
pub fn has_mapped_segment() -> bool {
    !lock(&UNINHERITED).mappings.is_empty()
}

fn lock<T>(mutex: &'static Mutex<T>) -> MutexGuard<'static, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Now, since the parent may release them before the child runs.
fn copy_held_pages((segment, slot): &(Segment<'_>, SlotId)) -> Vec<PageCopy> {
    let slot = &segment.slots[slot.index()];
    let frames = slot.pinned().map(|(frame, _)| frame).chain(slot.claimed());
    let copy = |frame| {
        let (page, mut bytes) = (segment.page(frame).cast::<u8>(), vec![0; segment.page_size()]);
        // SAFETY: the frame is mapped. It changes only if no guard of the child's could show it.
        unsafe { page.copy_to_nonoverlapping(bytes.as_mut_ptr(), bytes.len()) };
        (page, bytes)
    };
    frames.filter(|frame| frame.index() < segment.descriptors.len()).map(copy).collect()
}

extern "C" fn before() {
    let uninherited = lock(&UNINHERITED);
    let pages = uninherited.slots.iter().flat_map(copy_held_pages).collect();
    HELD_ACROSS_FORK.set(Some(ManuallyDrop::new((
        uninherited,
        lock(&PARKED),
        lock(&PLUGS),
        pages,
    ))));
}

extern "C" fn in_parent() {
    HELD_ACROSS_FORK.take().map(ManuallyDrop::into_inner);
}

extern "C" fn in_child() {
    GENERATION.fetch_add(1, Relaxed);
    let Some((mut uninherited, mut parked, mut plugs, pages)) =
        HELD_ACROSS_FORK.take().map(ManuallyDrop::into_inner)
    else {
        return;
    };
    plugs.users = 0;
    plugs.pull();
    for fd in uninherited.descriptors.drain(..) {
        // SAFETY: its owner sees the new generation, and never uses the number again.
        unsafe { libc::close(fd) };
    }
    // A child begins with no POSIX lock.
    *parked = Parked::EMPTY;
    if !uninherited.disabled.is_empty() {
        // SAFETY: each number stays open, so its owner keeps a valid descriptor.
        unsafe {
            let dead = libc::open(c"/".as_ptr(), libc::O_PATH | libc::O_CLOEXEC);
            uninherited.disabled.drain(..).for_each(|fd| _ = libc::dup3(dead, fd, libc::O_CLOEXEC));
            libc::close(dead);
        }
    }
    uninherited.slots.clear();
    for range in uninherited.mappings.drain(..) {
        let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the range is a segment that this module's callers mapped and have not unmapped,
        // zeros are a valid value of everything in a segment, and the pages were copied from it.
        unsafe {
            if libc::mmap(range.start as _, range.len(), access, flags, -1, 0) == libc::MAP_FAILED {
                // Under strict overcommit. A fault in the child beats damage to the parent's pins.
                libc::mprotect(range.start as _, range.len(), libc::PROT_NONE);
                continue;
            }
            for (page, bytes) in pages.iter().filter(|(page, _)| range.contains(&page.addr())) {
                page.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            }
        }
    }
}
