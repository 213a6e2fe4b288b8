//! The reading end of a recording.

use crate::raw;
use pagepool::{Error, Result};
use pagepool_engine::cluster::{BackendKind, Cluster};
use pagepool_engine::error::io_error;
use pagepool_engine::pools::{Queue, Record, tap_threshold};
use pagepool_engine::session::Session;
use pagepool_shmem::Tap;
use pagepool_shmem::limits::MAX_TAPS;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

/// How long a backend gets to fill the place that it has taken.
const HOLE_PATIENCE: Duration = Duration::from_millis(100);

/// A recording. It ends when this is dropped or its process dies, since its slot is reaped then.
pub struct Recorder {
    session: Session,
    tap: usize,
    queue: Queue,
    next: u64,
    hole_since: Option<Instant>,
    holes: u64,
}

impl Recorder {
    /// Prepares a recording, with room for about `records` that are not yet read.
    pub fn new(cluster: &Cluster, records: usize) -> Result<Self> {
        let session = Session::attach(cluster, BackendKind::Maintenance)?;
        let (taps, me) = (&raw::segment(cluster).header.taps, session.slot.id());
        cluster.reap_dead();
        let tap = taps.iter().position(|tap| tap.try_take(me));
        let tap = tap.ok_or(Error::TooManyRecordings { limit: MAX_TAPS })?;
        let token = RandomState::new().hash_one(me.0) | 1;
        let queue = Queue::create(records, token).map_err(|errno| {
            io_error("get System V memory for a recording of", cluster.dir().path(), errno)
        })?;
        taps[tap].queue_id.store(queue.id().cast_unsigned(), SeqCst);
        taps[tap].ring_token.store(token, SeqCst);
        taps[tap].dropped.store(0, SeqCst);
        Ok(Self { session, tap, queue, next: 0, hole_since: None, holes: 0 })
    }

    fn tap(&self) -> &Tap {
        &raw::segment(self.session.slot.cluster()).header.taps[self.tap]
    }

    /// Records the accesses to this share of all pages from now on. Zero pauses.
    pub fn set_share(&self, share: f64) {
        pagepool_shmem::set_tap(
            raw::segment(self.session.slot.cluster()),
            self.tap(),
            tap_threshold(share),
        );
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
        self.queue.discard();
    }
}
