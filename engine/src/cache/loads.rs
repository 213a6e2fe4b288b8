//! Who is loading which key. A load holds no lock and no slot, so it may take any time, call the cache
//! itself, and move between threads.

use super::place::Place;
use crate::cluster::Cluster;
use crate::error::Result;
use crate::sys::futex;
use pagepool_shmem::{Phase, Registration};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// After this many loads by others that stored nothing, a waiter loads too. Otherwise a failing origin
/// would be tried by all its waiters one after the other.
pub const WAITS_IN_VAIN: u32 = 2;
/// How soon a waiter notices that the loader has died.
const NAP: Duration = Duration::from_millis(10);

/// One registration, for as long as it has this number.
struct Ticket {
    cluster: Cluster,
    lock_number: usize,
    index: usize,
    number: u64,
}

impl Ticket {
    fn registration(&self) -> &Registration {
        &self.cluster.segment().key_locks[self.lock_number].loads[self.index]
    }
}

/// The caller's turn to load a key. Dropping it lets a waiter go on.
pub struct Load(Option<Ticket>);

impl Drop for Load {
    fn drop(&mut self) {
        self.0.iter().for_each(|ticket| _ = ticket.registration().end(ticket.number, &futex::wake));
    }
}

/// Somebody else's load of a key.
pub struct OthersLoad {
    ticket: Ticket,
    process: u64,
    /// The calling thread began it, so to block until it ends would be to wait for oneself.
    pub is_of_this_thread: bool,
}

impl OthersLoad {
    /// The same for all who wait for this load, and for no other.
    pub fn identity(&self) -> (u64, u64) {
        (self.ticket.cluster.token(), self.ticket.number)
    }

    /// Whether it has ended, in whatever way.
    pub fn is_over(&self) -> bool {
        let Ticket { cluster, number, .. } = &self.ticket;
        self.ticket.registration().number.load(SeqCst) != *number
            || cluster.phase() == Phase::Retired
            || !cluster.process_lives(self.process)
    }

    /// Sleeps until it is over, for `most` or a few milliseconds, and says whether it is.
    pub fn wait_a_little(&self, most: Duration) -> bool {
        let turns = &self.ticket.registration().turns;
        let seen = turns.load(SeqCst);
        self.is_over() || {
            futex::sleep(turns, seen, 1, most.min(NAP));
            self.is_over()
        }
    }
}

fn this_thread() -> u32 {
    nix::unistd::gettid().as_raw().cast_unsigned()
}

/// The loads of one key, for the holder of its lock.
pub(super) struct Loads<'a> {
    cluster: &'a Cluster,
    lock_number: usize,
    key: [u64; 2],
}

impl<'a> Loads<'a> {
    /// `edition` differs after a clear, and for a cache that was dropped and made again. A load from
    /// before is then one of another key.
    pub(super) fn of(cluster: &'a Cluster, place: &Place<'_>, edition: [u64; 2]) -> Self {
        let key = [place.hash as u64 ^ edition[0], (place.hash >> 64) as u64 ^ edition[1]];
        Self { cluster, lock_number: place.lock_number(), key }
    }

    fn all(&self) -> &'a [Registration] {
        &self.cluster.segment().key_locks[self.lock_number].loads
    }

    /// Each with its index and number.
    fn of_key(&self) -> impl Iterator<Item = (usize, u64, &'a Registration)> {
        let numbered =
            self.all().iter().enumerate().map(|(at, it)| (at, it.number.load(SeqCst), it));
        numbered.filter(|(_, number, it)| {
            *number != 0 && it.key.each_ref().map(|word| word.load(SeqCst)) == self.key
        })
    }

    fn ticket(&self, index: usize, number: u64) -> Ticket {
        Ticket { cluster: self.cluster.clone(), lock_number: self.lock_number, index, number }
    }

    /// Whether `load` is of this key, and nothing has ended it.
    pub(super) fn has(&self, load: &Load) -> bool {
        let ticket = load.0.as_ref().filter(|it| it.cluster.token() == self.cluster.token());
        ticket.is_some_and(|ticket| self.of_key().any(|(_, number, _)| number == ticket.number))
    }

    /// None of them will store its result, and their waiters look again.
    pub(super) fn end_all(&self) {
        self.of_key().for_each(|(_, number, it)| _ = it.end(number, &futex::wake));
    }

    /// The latest load whose process lives.
    pub(super) fn under_way(&self) -> Result<Option<OthersLoad>> {
        let alive =
            self.of_key().filter(|it| self.cluster.process_lives(it.2.process.load(SeqCst)));
        let Some((index, number, registration)) = alive.max_by_key(|it| it.1) else {
            return Ok(None);
        };
        let process = registration.process.load(SeqCst);
        let is_of_this_thread = process == self.cluster.process_number()?
            && registration.thread.load(SeqCst) == this_thread();
        Ok(Some(OthersLoad { ticket: self.ticket(index, number), process, is_of_this_thread }))
    }

    /// If there is no room, the load goes on all the same, and will not be stored.
    pub(super) fn register(&self) -> Result<Load> {
        let process = self.cluster.process_number()?;
        let is_dead = |it: &Registration| !self.cluster.process_lives(it.process.load(SeqCst));
        let free = self.all().iter().position(|it| it.number.load(SeqCst) == 0);
        Ok(Load(free.or_else(|| self.all().iter().position(is_dead)).map(|index| {
            let registration = &self.all()[index];
            registration.end(registration.number.load(SeqCst), &futex::wake);
            registration.key.iter().zip(self.key).for_each(|(word, half)| word.store(half, SeqCst));
            registration.process.store(process, SeqCst);
            registration.thread.store(this_thread(), SeqCst);
            let number = self.cluster.segment().header.load_numbers.fetch_add(1, SeqCst) + 1;
            registration.number.store(number, SeqCst);
            self.ticket(index, number)
        })))
    }
}
