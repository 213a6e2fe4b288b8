//! The write-ahead rule: a page is not written until its log position is known to be flushed.

use crate::error::{Error, Result};
use crate::slots::{OwnedSlot, Wait};
use pagepool_shmem::{FrameId, Segment};
use std::cell::Cell;
use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

type Hook = Box<dyn FnMut(u64) -> io::Result<()>>;

/// The user's write-ahead log, as far as the pool knows of it.
pub struct Log {
    slot: OwnedSlot,
    /// Empty while the hook runs, so that a hook that uses the pool cannot be called within itself.
    hook: Cell<Option<Hook>>,
}

/// Puts the hook back, even after a panic, unless it has installed a successor.
struct Running<'a> {
    home: &'a Cell<Option<Hook>>,
    hook: Option<Hook>,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.home.set(self.home.take().or(self.hook.take()));
    }
}

impl Log {
    pub(super) fn new(slot: &OwnedSlot) -> Self {
        Self { slot: slot.clone(), hook: Cell::new(None) }
    }

    /// Sets what flushes the log up to a position.
    pub fn set_hook(&self, hook: Hook) {
        self.hook.set(Some(hook));
    }

    /// Takes note that the log is on disk up to `lsn`.
    pub fn note_flushed(&self, lsn: u64) {
        self.slot.segment().header.flushed_lsn.fetch_max(lsn, SeqCst);
    }

    pub(super) fn has_hook(&self) -> bool {
        self.hook.take().map(|hook| self.set_hook(hook)).is_some()
    }

    /// Has the log flushed up to `lsn`, if this backend has a hook for that.
    pub(crate) fn flush_log(&self, lsn: u64) -> Result<()> {
        let mut running = Running { home: &self.hook, hook: self.hook.take() };
        let hook = running.hook.as_mut().ok_or(Error::LogNotFlushed { lsn })?;
        hook(lsn).map_err(|source| Error::LogFlushFailed { lsn, source })?;
        self.note_flushed(lsn);
        Ok(())
    }

    pub(super) fn await_log(&self, lsn: u64) -> Result<()> {
        let wait = &mut Wait::default();
        while self.slot.segment().header.flushed_lsn.load(SeqCst) < lsn {
            if wait.is_over(&self.slot) {
                return Err(Error::LogNotFlushed { lsn });
            }
            wait.back_off();
        }
        Ok(())
    }
}

/// For a holder of the page in `frame`: its log position, if that is not yet flushed.
pub(crate) fn unflushed_lsn(segment: &Segment<'_>, frame: FrameId) -> Option<u64> {
    let lsn = segment.extras[frame.index()].lsn.load(Relaxed);
    (lsn > segment.header.flushed_lsn.load(SeqCst)).then_some(lsn)
}
