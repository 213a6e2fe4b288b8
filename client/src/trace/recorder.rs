//! The reading end of a recording.

use super::queue::Queue;
use crate::cluster::Cluster;
use crate::stats::BackendKind;
use crate::{Backend, Error, Result};
use pagepool_shmem::limits::MAX_TAPS;
use pagepool_shmem::{Tag, Tap};
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

/// How long a backend gets to fill the place that it has taken.
const HOLE_PATIENCE: Duration = Duration::from_millis(100);

/// One hit or load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    /// The relation's id in the high half, and the block in the low one.
    pub page: u64,
    /// The number of the frame's pool.
    pub pool: u8,
}

impl Record {
    /// The relation's id.
    pub fn relation(self) -> u32 {
        Tag(self.page).relation().0
    }

    /// Whether the page is among the given share of all pages. A smaller share is a subset.
    pub fn is_in_sample(self, share: f64) -> bool {
        Tap::rank(Tag(self.page)) < threshold(share)
    }
}

fn threshold(share: f64) -> u64 {
    (share * Tap::ALL as f64).ceil() as u64
}

/// A recording. It ends when this is dropped or its process dies, since its slot is reaped then.
pub struct Recorder {
    backend: Backend,
    tap: usize,
    queue: Queue,
    next: u64,
    hole_since: Option<Instant>,
    holes: u64,
}

impl Recorder {
    /// Prepares a recording, with room for about `records` that are not yet read.
    pub fn new(cluster: &Cluster, records: usize) -> Result<Self> {
        let backend = cluster.attach(BackendKind::Maintenance)?;
        let (taps, me) = (&cluster.segment().header.taps, backend.session.latches().me());
        cluster.reap_dead();
        let tap = taps.iter().position(|tap| tap.try_take(me));
        let tap = tap.ok_or(Error::TooManyRecordings { limit: MAX_TAPS })?;
        let token = RandomState::new().hash_one(me.0) | 1;
        let queue = Queue::create(records, token).map_err(|errno| {
            Error::io("get System V memory for a recording of", cluster.dir().path(), errno)
        })?;
        taps[tap].queue_id.store(queue.memory.id.cast_unsigned(), SeqCst);
        taps[tap].ring_token.store(token, SeqCst);
        taps[tap].dropped.store(0, SeqCst);
        Ok(Self { backend, tap, queue, next: 0, hole_since: None, holes: 0 })
    }

    fn tap(&self) -> &Tap {
        &self.backend.session.segment().header.taps[self.tap]
    }

    /// Records the accesses to this share of all pages from now on. Zero pauses.
    pub fn set_share(&self, share: f64) {
        self.backend.session.segment().set_tap(self.tap(), threshold(share));
    }

    /// Appends up to `limit` records, in the order of their accesses. `false` if no more are under way.
    pub fn read(&mut self, records: &mut Vec<Record>, limit: usize) -> bool {
        let end = self.queue.taken().min(self.next.saturating_add(limit as u64));
        while self.next < end {
            match self.queue.take(self.next) {
                Some(record) => records.push(record),
                None if self.hole_since.get_or_insert_with(Instant::now).elapsed()
                    < HOLE_PATIENCE =>
                {
                    break;
                }
                None => self.holes += 1,
            }
            (self.next, self.hole_since) = (self.next + 1, None);
        }
        self.queue.release(self.next);
        self.next < self.queue.taken()
    }

    /// The records that were lost so far.
    pub fn dropped(&self) -> u64 {
        self.holes + self.tap().dropped.load(SeqCst)
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.set_share(0.0);
        // Backends stay attached until the tap is used again.
        self.queue.memory.discard();
    }
}
