//! The one seam through which tests make file operations fail. Without the `faults` feature it is
//! the plain system calls.

#[cfg(feature = "faults")]
mod disk;
#[cfg(feature = "faults")]
mod plan;

#[cfg(feature = "faults")]
pub use {
    disk::{observe_operations, observe_syncs, surviving_files},
    pagepool_shmem::crash::Point,
    plan::*,
};

use std::fs::File;
use std::io::{self, IoSlice};

/// A kind of file operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Reading a page.
    Read,
    /// Writing pages.
    Write,
    /// Syncing a file or the data directory.
    Sync,
    /// Growing or shrinking a file.
    Resize,
}

/// Starts to obey the plan in `$PAGEPOOL_FAULTS`, if there is one.
pub(crate) fn install() {
    #[cfg(feature = "faults")]
    Plan::current();
}

#[inline(always)]
pub(crate) fn perform<T>(
    _operation: Operation,
    _file: &File,
    call: impl FnOnce() -> io::Result<T>,
) -> io::Result<T> {
    #[cfg(feature = "faults")]
    disk::tell_observer(_operation, _file);
    #[cfg(feature = "faults")]
    if let Some(plan) = Plan::current() {
        plan.admit(_operation, _file)?;
        if _operation == Operation::Sync {
            return disk::record_sync(plan, _file, call);
        }
    }
    call()
}

/// Whether each transfer has to come through here, and so cannot be part of a burst.
pub(crate) fn sees_each_transfer() -> bool {
    #[cfg(feature = "faults")]
    return Plan::current().is_some();
    #[cfg(not(feature = "faults"))]
    false
}

/// The order in which to make `count` transfers of a burst one by one. Under a plan it is scrambled,
/// as the order of their completions would be.
pub(crate) fn order_of_burst(count: usize) -> Vec<usize> {
    let mut order = Vec::from_iter(0..count);
    if sees_each_transfer() {
        order.sort_by_key(|index| (index + 1).reverse_bits());
    }
    order
}

#[inline(always)]
pub(crate) fn write(file: &File, pieces: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
    let write = |pieces: &[IoSlice<'_>]| Ok(nix::sys::uio::pwritev(file, pieces, offset as i64)?);
    #[cfg(feature = "faults")]
    if Plan::current().is_some_and(|plan| plan.takes_short_write(file)) {
        return write(&[IoSlice::new(&pieces[0][..pieces[0].len().div_ceil(3)])]);
    }
    perform(Operation::Write, file, || write(pieces))
}
