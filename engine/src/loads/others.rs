//! Waiting for somebody else's load, and finding out whether that waits for us.
//!
//! Cycles are found by chasing edges, after Mitchell and Merritt. Each waiter has a *probe*: a rank, and a
//! random part of its own. At each look it passes the higher of its probe and the awaited load's on to the
//! loads that it holds up. So the highest probe goes round a cycle, and its waiter meets it again. A probe
//! from outside the cycle may be higher still, so waiters raise theirs at ever longer intervals. Nothing
//! here depends on the loads being in one segment.

use super::table::{Load, Ticket};
use crate::sys::futex;
use crate::sys::threads::{Activity, activity, this_thread};
use pagepool_shmem::Phase;
use pagepool_shmem::limits::{KEY_LOAD_ROWS, LOADS_PER_ROW};
use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

/// After this many loads by others that stored nothing, a waiter loads too. Otherwise a failing origin
/// would be tried by all its waiters one after the other.
pub const WAITS_IN_VAIN: u32 = 2;
/// How soon a waiter notices that the loader has died, and how long a probe takes from one to the next.
const NAP: Duration = Duration::from_millis(10);
/// A load whose thread has been parked for so long may be waiting for any other thread of its process.
const DOUBT: Duration = Duration::from_secs(5);
/// Any other load of the process may be too, as a task does for a semaphore. That is less likely, and counts
/// after so many times as long.
const LESSER_DOUBT: u32 = 6;
/// How often such threads are looked for.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(500);
const RANK: u64 = 1 << 32;

/// Somebody else's load.
pub struct OthersLoad {
    ticket: Ticket,
    began: Instant,
    probe: u64,
    /// These two are times since `began`.
    next_raise: Duration,
    next_sample: Duration,
    /// It grows with each load of the key, so that a slow one is not repeated again and again.
    doubt: Duration,
    /// By number: the loads of this process.
    neighbours: HashMap<u64, Neighbour>,
}

/// With the last times that its thread was seen at work, and seen not to be parked.
struct Neighbour {
    ticket: Ticket,
    ran: Duration,
    moved: Duration,
}

impl OthersLoad {
    pub(super) fn new(ticket: Ticket, loads_of_key: usize) -> Self {
        let began = Instant::now();
        // The time and the process id tell a forked child from its parent.
        let probe = (RandomState::new().hash_one((began, std::process::id())) | 1) % RANK;
        let (next_raise, next_sample) = (Duration::ZERO, SAMPLE_INTERVAL);
        let doubt = DOUBT * 4_u32.pow(loads_of_key.clamp(1, 8) as u32 - 1);
        Self { ticket, began, probe, next_raise, next_sample, doubt, neighbours: HashMap::new() }
    }

    /// The token of its segment, and a number that is higher for each later load there.
    pub fn identity(&self) -> (u64, u64) {
        (self.ticket.cluster.token(), self.ticket.number)
    }

    /// As in [`Registration`](pagepool_shmem::Registration).
    pub(crate) fn loader(&self) -> u32 {
        self.ticket.registration().loader.load(SeqCst)
    }

    /// Whether it has ended, in whatever way.
    pub fn is_over(&self) -> bool {
        let Ticket { cluster, process, .. } = &self.ticket;
        self.ticket.has_ended()
            || cluster.phase() == Phase::Retired
            || !cluster.process_lives(*process)
    }

    /// Sleeps until it is over, for `most` or a few milliseconds, and says whether it is.
    pub fn wait_a_little(&self, most: Duration) -> bool {
        let registration = self.ticket.registration();
        let seen = registration.turns.load(SeqCst);
        registration.has_sleepers.store(1, SeqCst);
        self.is_over() || {
            futex::sleep(&registration.turns, seen, 1, most.min(NAP));
            self.is_over()
        }
    }

    /// Whether it has been found to wait for a load that the caller holds up. Those are `enclosing`, and all
    /// that its thread has begun if it `blocks_thread`. A waiter asks this every few milliseconds.
    pub fn waits_for_caller(&mut self, enclosing: &[&Load], blocks_thread: bool) -> bool {
        let (theirs, now) = (self.ticket.registration().probe.load(SeqCst), self.began.elapsed());
        if now >= self.next_raise {
            self.probe = (self.probe.max(theirs) / RANK + 1).wrapping_mul(RANK) + self.probe % RANK;
            self.next_raise = 2 * now + 5 * NAP;
        }
        let of_thread = if blocks_thread { Ticket::of_this_thread() } else { Vec::new() };
        let known = enclosing.iter().flat_map(|load| &load.0).chain(&of_thread).map(|it| &**it);
        let is_suspect = |it: &&Neighbour| {
            now - it.moved >= self.doubt || now - it.ran >= self.doubt * LESSER_DOUBT
        };
        let suspected = self.neighbours.values().filter(is_suspect).map(|it| &it.ticket);
        for ticket in known.chain(suspected) {
            // A load from before a fork can be reached only through this process's own mapping.
            let is_here = ticket.cluster.token() == self.ticket.cluster.token();
            let cluster = if is_here { &self.ticket.cluster } else { &ticket.cluster };
            let registration = &cluster.segment().loads[ticket.index];
            if is_here && ticket.number == self.ticket.number {
                return true;
            }
            if registration.number.load(SeqCst) == ticket.number {
                registration.probe.fetch_max(self.probe.max(theirs), SeqCst);
            }
        }
        theirs % RANK == self.probe % RANK
    }

    /// Has the caller count as holding up the loads of this process that seem to stand still. One that
    /// waits for a future or a mutex does not say whose work it needs.
    pub fn suspect_neighbours(&mut self) {
        let (now, cluster) = (self.began.elapsed(), &self.ticket.cluster);
        if now < self.next_sample {
            return;
        }
        self.next_sample = now + SAMPLE_INTERVAL;
        let Ok(process) = cluster.process_number() else { return };
        let before = std::mem::take(&mut self.neighbours);
        let mut threads = HashMap::from([(this_thread(), Activity::Waiting)]);
        let of_keys = cluster.segment().loads[..KEY_LOAD_ROWS * LOADS_PER_ROW].iter().enumerate();
        for (index, registration) in of_keys.filter(|(_, it)| it.process.load(SeqCst) == process) {
            let (number, thread) =
                (registration.number.load(SeqCst), registration.loader.load(SeqCst));
            let activity = *threads.entry(thread).or_insert_with(|| activity(thread));
            let known = before.get(&number);
            let ran = known.filter(|_| activity != Activity::Running).map_or(now, |it| it.ran);
            let moved = known.filter(|_| activity == Activity::Parked).map_or(now, |it| it.moved);
            let ticket = Ticket { cluster: cluster.clone(), index, number, process };
            self.neighbours
                .extend((number != 0).then_some((number, Neighbour { ticket, ran, moved })));
        }
    }
}
