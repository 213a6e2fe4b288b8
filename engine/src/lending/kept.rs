//! What outlasts the call that made it.

use super::desk::{Desk, Holding, Visit};
use super::lender::Lender;
use super::sync::sleep;
use crate::error::{Error, Result};
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A view or a batch, which keeps its desk's session, and which any thread may drop.
pub struct Kept<V: 'static> {
    desk: Arc<Desk>,
    holding: Holding,
    value: ManuallyDrop<V>,
}

// SAFETY: the value is used and dropped only inside its desk.
unsafe impl<V> Send for Kept<V> {}
// SAFETY: a shared reference gives no access to it.
unsafe impl<V> Sync for Kept<V> {}

impl<V> Kept<V> {
    /// Keeps `value`, which has come from `visit`.
    ///
    /// # Safety
    ///
    /// `value` borrows from the session at most, and shares no count with anything outside it.
    #[inline]
    pub unsafe fn new(lender: &Lender, visit: &Visit, holding: Holding, value: V) -> Self {
        visit.hold(holding, if holding == Holding::Batch { lender.current_task() } else { 0 });
        Self { desk: visit.desk.clone(), holding, value: ManuallyDrop::new(value) }
    }

    /// Runs `work` on a batch, which from now on counts as the calling thread's.
    ///
    /// # Safety
    ///
    /// As for [`Lender::lend`].
    pub unsafe fn with<R>(
        &mut self,
        lender: &Lender,
        work: impl FnOnce(&Visit, &mut V) -> Result<R>,
    ) -> Result<R> {
        if !self.desk.generation.is_current() {
            return Err(Error::Forked);
        }
        lender.ensure_usable()?;
        // Others come in for a moment, or for one call when no other slot is to be had.
        let mut pause = Duration::from_micros(1);
        let visit = loop {
            match self.desk.try_enter() {
                Some(visit) => break visit,
                None => self.desk.is_wanted_for_batch.store(true, Relaxed),
            }
            sleep(pause);
            pause = (2 * pause).min(Duration::from_millis(1));
        };
        self.desk.is_wanted_for_batch.store(false, Relaxed);
        if !visit.takes_calls() {
            return Err(Error::SelfDeadlock {
                what: "the call that a signal has interrupted".into(),
            });
        }
        visit.hold(Holding::Batch, lender.current_task());
        visit.session().slot.set_lock_timeout(lender.lock_timeout());
        work(&visit, &mut self.value)
    }
}

impl<V> Drop for Kept<V> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: `self` is not used again.
        self.desk.release(unsafe { ManuallyDrop::take(&mut self.value) }, self.holding);
    }
}
