//! Who calls the loader for a run. A backend that has waited for `lock_timeout` calls its own, so that one
//! hung loader holds nobody up for ever.

use crate::error::{Error, Result};
use crate::loads::{Load, Loads, OthersLoad};
use crate::slots::{OwnedSlot, Patience, Wait};
use pagepool_shmem::limits::MAX_NESTED_LOADS;
use pagepool_shmem::{SlotId, Tag};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// One backend's wish to load a run.
pub(super) struct RunTurn<'a> {
    slot: &'a OwnedSlot,
    wait: Wait,
    is_done_waiting: bool,
}

/// What came of asking for the turn.
pub(super) enum Asked {
    Granted(Load),
    /// The caller has waited, and should look for the page again.
    Waited,
    /// For a try: another backend is loading the run.
    Busy,
}

impl<'a> RunTurn<'a> {
    pub(super) fn new(slot: &'a OwnedSlot) -> Self {
        Self { slot, wait: Wait::default(), is_done_waiting: false }
    }

    /// Takes the turn for `run`, of which the page `wanted` is missing, or waits for whoever has it.
    pub(super) fn ask(&mut self, run: Tag, wanted: Tag, patience: Patience) -> Result<Asked> {
        let (slot, cluster) = (self.slot, self.slot.cluster());
        let (loads, what) = (Loads::of_run(cluster, run), || describe(slot, run));
        if loads.depth_of_runs(slot.id()) >= MAX_NESTED_LOADS {
            return Err(Error::LoadersTooDeep { limit: MAX_NESTED_LOADS });
        }
        // The first call makes system calls, which should not be under the lock.
        cluster.process_number()?;
        let locked = slot.lock_table(run)?;
        let others = loads.under_way(0);
        let may_load = others.is_none() || std::mem::take(&mut self.is_done_waiting);
        let load = may_load.then(|| loads.register(slot.id().link())).transpose()?;
        drop(locked);
        match (load.filter(Load::is_registered), others) {
            (Some(load), _) => return Ok(Asked::Granted(load)),
            _ if patience == Patience::Try => return Ok(Asked::Busy),
            _ if loads.has_one_of_this_thread() => {
                return Err(Error::SelfDeadlock { what: what() });
            }
            (_, Some(others)) => self.wait_for(others, run, wanted)?,
            _ if self.wait.is_over(slot) => {
                return Err(self.wait.timed_out(what(), "too many other loaders".into()));
            }
            _ => self.wait.back_off(),
        }
        Ok(Asked::Waited)
    }

    /// Waits until the load has ended, the page `wanted` has come, or the time is up.
    fn wait_for(&mut self, mut others: OthersLoad, run: Tag, wanted: Tag) -> Result<()> {
        let slot = self.slot;
        let Some(holder) = SlotId::from_link(others.loader()) else { return Ok(()) };
        let is_there = || slot.segment().table.probe(wanted).is_some();
        let (was_there, mut is_in_cycle) = (is_there(), false);
        let _awaiting = slot.awaiting(run, holder);
        slot.latches().slot().waits.add(1);
        while !self.wait.is_over(slot) {
            is_in_cycle |= others.waits_for_caller(&[], true);
            // Another waiter may have made the page, in place of a loader that hangs.
            if others.wait_a_little(Duration::MAX) || !was_there && is_there() {
                return Ok(());
            }
        }
        // In a cycle of loaders, calling our own would only lead back to a run that we are making.
        if slot.is_interrupted() || is_in_cycle || self.is_awaited_by(holder) {
            return Err(self
                .wait
                .timed_out(describe(slot, run), slot.cluster().describe_backend(holder)));
        }
        // If the row has no room for another load of the run, the wait begins again.
        (self.is_done_waiting, self.wait) = (true, Wait::default());
        Ok(())
    }

    /// Whether `holder` waits for this backend, perhaps through others. A short timeout leaves a probe no
    /// time to go round.
    fn is_awaited_by(&self, holder: SlotId) -> bool {
        let segment = self.slot.segment();
        let awaited = |slot: &SlotId| {
            SlotId::from_link(segment.slots.get(slot.index())?.awaited_holder.load(Relaxed))
        };
        let chain = std::iter::successors(Some(holder), awaited);
        chain.take(segment.slots.len()).any(|slot| slot == self.slot.id())
    }
}

fn describe(slot: &OwnedSlot, run: Tag) -> String {
    format!("the loader of {}", slot.cluster().describe_page(run))
}
