//! The write-ahead rule: a page is not written until its log position is known to be flushed.

use crate::session::Session;
use crate::{Error, Result};
use pagepool_shmem::FrameId;
use std::cell::Cell;
use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

type Hook = Box<dyn FnMut(u64) -> io::Result<()>>;

/// Empty while the hook runs, so that a hook that uses the pool cannot be called within itself.
#[derive(Default)]
pub(crate) struct LogFlushHook(Cell<Option<Hook>>);

impl LogFlushHook {
    pub(crate) fn set(&self, hook: Hook) {
        self.0.set(Some(hook));
    }

    pub(super) fn is_set(&self) -> bool {
        self.0.take().map(|hook| self.set(hook)).is_some()
    }
}

/// Puts the hook back, even after a panic, unless it has installed a successor.
struct Running<'a> {
    home: &'a LogFlushHook,
    hook: Option<Hook>,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.home.0.set(self.home.0.take().or(self.hook.take()));
    }
}

impl Session {
    /// For a holder of the page in `frame`: its log position, if that is not yet flushed.
    pub(crate) fn unflushed_lsn(&self, frame: FrameId) -> Option<u64> {
        let lsn = self.segment().extras[frame.index()].lsn.load(Relaxed);
        (lsn > self.segment().header.flushed_lsn.load(SeqCst)).then_some(lsn)
    }

    /// Has the log flushed up to `lsn`, if this backend has a hook for that.
    pub(crate) fn flush_log(&self, lsn: u64) -> Result<()> {
        let mut running =
            Running { home: &self.log_flush_hook, hook: self.log_flush_hook.0.take() };
        let hook = running.hook.as_mut().ok_or(Error::LogNotFlushed { lsn })?;
        hook(lsn).map_err(|source| Error::LogFlushFailed { lsn, source })?;
        self.segment().header.flushed_lsn.fetch_max(lsn, SeqCst);
        Ok(())
    }
}
