//! Registering a load, and ending it.

use super::others::OthersLoad;
use crate::cluster::Cluster;
use crate::error::Result;
use crate::sys::futex;
use pagepool_shmem::limits::{KEY_LOAD_ROWS, LOADS_PER_ROW, RUN_LOAD_ROWS};
use pagepool_shmem::{Registration, RelationId, SlotId, Tag};
use std::cell::RefCell;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

const FIRST_RUN_LOAD: usize = KEY_LOAD_ROWS * LOADS_PER_ROW;

thread_local! {
    /// The loads that this thread has begun. Most of those that were dropped are taken out soon.
    static BEGUN: RefCell<Vec<Weak<Ticket>>> = const { RefCell::new(Vec::new()) };
}

/// One registration, for as long as it has this number.
#[derive(Clone)]
pub(super) struct Ticket {
    pub(super) cluster: Cluster,
    pub(super) index: usize,
    pub(super) number: u64,
    pub(super) process: u64,
}

impl Ticket {
    pub(super) fn registration(&self) -> &Registration {
        &self.cluster.segment().loads[self.index]
    }

    pub(super) fn has_ended(&self) -> bool {
        self.registration().number.load(SeqCst) != self.number
    }

    /// Those that the calling thread has begun and not dropped, in any segment.
    pub(super) fn of_this_thread() -> Vec<Arc<Self>> {
        let alive = |begun: &RefCell<Vec<Weak<Self>>>| {
            begun.borrow().iter().filter_map(Weak::upgrade).collect()
        };
        BEGUN.try_with(alive).unwrap_or_default()
    }

    fn note_as_begun(self: &Arc<Self>) {
        // A thread that is ending does without.
        let _ = BEGUN.try_with(|begun| {
            let mut begun = begun.borrow_mut();
            if begun.len() == begun.capacity() {
                begun.retain(|ticket| ticket.strong_count() > 0);
                let room = begun.len();
                begun.reserve(room);
            }
            begun.push(Arc::downgrade(self));
        });
    }
}

/// The caller's turn to load. Dropping it lets a waiter go on.
pub struct Load(pub(super) Option<Arc<Ticket>>);

impl Load {
    /// Whether its result must not be kept: it was ended by a change, or found no room in the table.
    pub(crate) fn is_outdated(&self) -> bool {
        self.0.as_ref().is_none_or(|ticket| ticket.has_ended())
    }

    pub(crate) fn is_registered(&self) -> bool {
        self.0.is_some()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        if let Some(ticket) = &self.0 {
            ticket.registration().end(ticket.number, &futex::wake);
            let _ =
                ticket.registration().process.compare_exchange(ticket.process, 0, SeqCst, SeqCst);
        }
    }
}

/// The loads of one key or run. Those who look for one and then register hold a lock of that key or run.
pub(crate) struct Loads<'a> {
    cluster: &'a Cluster,
    row: usize,
    key: [u64; 2],
}

impl<'a> Loads<'a> {
    /// `edition` differs after a clear, and for a cache that was dropped and made again. A load from
    /// before is then one of another key.
    pub(crate) fn of_key(cluster: &'a Cluster, hash: u128, edition: [u64; 2]) -> Self {
        let key = [hash as u64 ^ edition[0], (hash >> 64) as u64 ^ edition[1]];
        Self { cluster, row: (hash >> 80) as usize % KEY_LOAD_ROWS, key }
    }

    /// Runs have rows of their own, since a loader cannot do without a registration.
    pub(crate) fn of_run(cluster: &'a Cluster, run: Tag) -> Self {
        let hash = run.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40;
        Self { cluster, row: KEY_LOAD_ROWS + hash as usize % RUN_LOAD_ROWS, key: [run.0, 0] }
    }

    fn row(&self) -> impl Iterator<Item = (usize, &'a Registration)> + Clone + use<'a> {
        let first = self.row * LOADS_PER_ROW;
        (first..).zip(&self.cluster.segment().loads[first..][..LOADS_PER_ROW])
    }

    /// Each with its index and number.
    fn registered(&self) -> impl Iterator<Item = (usize, u64, &'a Registration)> {
        self.row().map(|(index, it)| (index, it.number.load(SeqCst), it)).filter(
            |(_, number, it)| {
                *number != 0 && it.key.each_ref().map(|word| word.load(SeqCst)) == self.key
            },
        )
    }

    fn has_ticket(&self, ticket: &Ticket) -> bool {
        ticket.cluster.token() == self.cluster.token()
            && !ticket.has_ended()
            && self.registered().any(|(_, number, _)| number == ticket.number)
    }

    /// Whether `load` is one of these, and nothing has ended it.
    pub(crate) fn has(&self, load: &Load) -> bool {
        load.0.as_ref().is_some_and(|ticket| self.has_ticket(ticket))
    }

    /// Whether the calling thread has begun one of these.
    pub(crate) fn has_one_of_this_thread(&self) -> bool {
        Ticket::of_this_thread().iter().any(|ticket| self.has_ticket(ticket))
    }

    /// The runs that the calling thread is loading through `slot`.
    pub(crate) fn depth_of_runs(&self, slot: SlotId) -> usize {
        let is_of_slot = |ticket: &&Arc<Ticket>| {
            ticket.index >= FIRST_RUN_LOAD
                && ticket.cluster.token() == self.cluster.token()
                && ticket.registration().loader.load(SeqCst) == slot.link()
        };
        Ticket::of_this_thread().iter().filter(is_of_slot).count()
    }

    /// None of them will keep its result, and their waiters look again.
    pub(crate) fn end_all(&self) {
        self.registered().for_each(|(_, number, it)| it.end(number, &futex::wake));
    }

    /// The same for the runs of `run_pages` pages that have any of a relation's `blocks`.
    pub(crate) fn end_runs(cluster: &Cluster, id: RelationId, blocks: &Range<u32>, run_pages: u32) {
        let starts = blocks.start - blocks.start % run_pages..blocks.end;
        if starts.len() / (run_pages as usize) < RUN_LOAD_ROWS {
            let runs = starts.step_by(run_pages as usize).map(|start| Tag::new(id, start));
            return runs.for_each(|run| Loads::of_run(cluster, run).end_all());
        }
        for registration in &cluster.segment().loads[FIRST_RUN_LOAD..] {
            let number = registration.number.load(SeqCst);
            let run = Tag(registration.key[0].load(SeqCst));
            if run.relation() == id && starts.contains(&run.block()) {
                registration.end(number, &futex::wake);
            }
        }
    }

    /// The latest load whose process lives, if its number is above `after`.
    pub(crate) fn under_way(&self, after: u64) -> Option<OthersLoad> {
        let tickets = self.registered().map(|(index, number, it)| Ticket {
            cluster: self.cluster.clone(),
            index,
            number,
            process: it.process.load(SeqCst),
        });
        let alive = Vec::from_iter(tickets.filter(|it| self.cluster.process_lives(it.process)));
        let count = alive.len();
        let latest = alive.into_iter().max_by_key(|it| it.number).filter(|it| it.number > after);
        latest.map(|ticket| OthersLoad::new(ticket, count))
    }

    /// If there is no room, the load is outdated from the start. `loader` is as in [`Registration`].
    pub(crate) fn register(&self, loader: u32) -> Result<Load> {
        let process = self.cluster.process_number()?;
        let take = |it: &Registration, may_be_taken: bool| {
            let owner = it.process.load(SeqCst);
            (owner == 0 || may_be_taken && !self.cluster.process_lives(owner))
                && it.process.compare_exchange(owner, process, SeqCst, SeqCst).is_ok()
        };
        let free = self.row().find(|(_, it)| take(it, false));
        let Some((index, registration)) =
            free.or_else(|| self.row().find(|(_, it)| take(it, true)))
        else {
            return Ok(Load(None));
        };
        registration.end(registration.number.load(SeqCst), &futex::wake);
        registration.key.iter().zip(self.key).for_each(|(word, half)| word.store(half, SeqCst));
        registration.probe.store(0, SeqCst);
        registration.loader.store(loader, SeqCst);
        let number = self.cluster.segment().header.load_numbers.fetch_add(1, SeqCst) + 1;
        registration.number.store(number, SeqCst);
        let ticket = Arc::new(Ticket { cluster: self.cluster.clone(), index, number, process });
        ticket.note_as_begun();
        Ok(Load(Some(ticket)))
    }
}
