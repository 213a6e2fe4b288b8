//! Who calls the loader for a run, and how the others wait. A backend that has waited for
//! `lock_timeout` takes a second ticket, so that one hung loader holds nobody up for ever.

use crate::error::{Error, Result};
use crate::slots::{OwnedSlot, Wait};
use crate::sys::futex;
use pagepool_shmem::limits::MAX_NESTED_LOADS;
use pagepool_shmem::{SlotId, Tag, Ticket};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// How soon a waiter notices that the loader has died.
const NAP: Duration = Duration::from_millis(10);

/// A ticket that is held until this is dropped.
pub(super) struct HeldTicket<'a>(&'a Ticket);

impl HeldTicket<'_> {
    pub(super) fn is_outdated(&self) -> bool {
        self.0.is_outdated.load(SeqCst) != 0
    }
}

impl Drop for HeldTicket<'_> {
    fn drop(&mut self) {
        self.0.give_up(&futex::wake);
    }
}

/// The tickets of all backends, as one of them sees them.
#[derive(Clone, Copy)]
pub(super) struct Tickets<'a>(pub(super) &'a OwnedSlot);

impl<'a> Tickets<'a> {
    /// Every ticket that is in use.
    pub(super) fn in_use(&self) -> impl Iterator<Item = (SlotId, &'a Ticket)> {
        self.0.segment().used_slots().flat_map(|(id, slot)| {
            let used = slot.tickets.iter().filter(|ticket| ticket.run() != Tag::NONE);
            used.map(move |ticket| (id, ticket))
        })
    }

    fn holder_of(&self, run: Tag) -> Option<(SlotId, &'a Ticket)> {
        self.in_use().find(|(_, ticket)| ticket.run() == run)
    }

    /// `None` if somebody has a ticket for the run, unless the caller `is_done_waiting` for that.
    pub(super) fn take(&self, run: Tag, is_done_waiting: bool) -> Result<Option<HeldTicket<'a>>> {
        let mut own = self.0.latches().slot().tickets.iter();
        let ticket = own.find(|ticket| ticket.run() == Tag::NONE);
        let ticket = ticket.ok_or(Error::LoadersTooDeep { limit: MAX_NESTED_LOADS })?;
        let _locked = self.0.lock_table(run)?;
        let may_take =
            if is_done_waiting { !self.is_own(run) } else { self.holder_of(run).is_none() };
        Ok(may_take.then(|| {
            ticket.take(run);
            HeldTicket(ticket)
        }))
    }

    /// For a try form: whether the ticket is free now, its holder having finished or died.
    pub(super) fn is_free(&self, run: Tag) -> bool {
        self.holder_of(run).is_none_or(|(holder, _)| self.0.cluster().reap_if_dead(holder))
    }

    fn is_own(&self, run: Tag) -> bool {
        self.0.latches().slot().tickets.iter().any(|ticket| ticket.run() == run)
    }

    /// Waits until the ticket for `run` has been given up or the page `tag` has come. `false` if the
    /// time is up first.
    pub(super) fn wait_for(&self, run: Tag, tag: Tag, wait: &mut Wait) -> Result<bool> {
        let Some((holder, ticket)) = self.holder_of(run) else { return Ok(true) };
        let what = || format!("the loader of {}", self.0.cluster().describe_page(run));
        if self.is_own(run) || self.0.is_callers(holder) {
            return Err(Error::SelfDeadlock { what: what() });
        }
        let (turns, was_there) =
            (ticket.turns.load(SeqCst), self.0.segment().table.probe(tag).is_some());
        let _awaiting = self.0.awaiting(run, holder);
        self.0.latches().slot().waits.add(1);
        while !wait.is_over(self.0) {
            ticket.sleepers.store(1, SeqCst);
            if ticket.run() == run {
                futex::sleep(&ticket.turns, turns, 1, NAP);
            }
            // Another waiter may have made the page, in place of a loader that hangs.
            let is_there = !was_there && self.0.segment().table.probe(tag).is_some();
            if ticket.turns.load(SeqCst) != turns || ticket.run() != run || is_there {
                return Ok(true);
            }
            self.0.ensure_live()?;
            self.0.cluster().reap_if_dead(holder);
        }
        // In a cycle of loaders, calling our own would only lead back to a run that we are making.
        if self.0.is_interrupted() || self.waits_for_us(holder) {
            return Err(wait.timed_out(what(), self.0.cluster().describe_backend(holder)));
        }
        Ok(false)
    }

    /// Whether `holder` waits, perhaps through others, for a loader of this backend.
    fn waits_for_us(&self, holder: SlotId) -> bool {
        let slots = self.0.segment().slots;
        let awaited =
            |slot: &SlotId| Some(self.holder_of(Tag(slots[slot.index()].awaited.load(SeqCst)))?.0);
        std::iter::successors(Some(holder), awaited)
            .take(self.0.segment().used_slots().count())
            .any(|slot| slot == self.0.latches().me())
    }
}
