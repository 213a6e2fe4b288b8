//! The timed loops, as one backend runs them. They use the public client API only.

use std::hint::black_box;
use std::time::{Duration, Instant};

use pagepool::{Backend, Relation};
use serde::{Deserialize, Serialize};

use crate::backends::Channel;
use crate::output::Failure;
use crate::random::Random;

const OPERATIONS_PER_CLOCK_READ: u64 = 4096;
/// How often a backend looks whether its command has gone.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
const WORD_BYTES: usize = size_of::<u64>();

#[derive(Clone, Copy, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Workload {
    /// Share-latch a random resident page, read 8 bytes at a random offset, release
    Hit,
    /// Kill the holder of a page or a lock, and time the pause of a waiter
    Recovery,
}

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub(super) workload: Workload,
    pub(super) relation: String,
    pub(super) duration: Duration,
    pub(super) seed: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Timing {
    pub operations: u64,
    pub elapsed: Duration,
}

/// Warms up, says so, waits for the start and answers with a [`Timing`].
pub fn work(backend: &Backend, channel: &mut Channel, job: &Job) -> Result<(), Failure> {
    let relation = backend.open(&job.relation)?;
    let pages = relation.blocks()?;
    let words = (backend.page_size() / WORD_BYTES) as u32;

    // Every backend does this, since each has its own page tables to fill.
    touch_every_page(&relation, channel)?;
    channel.send(&())?;
    channel.receive::<()>()?;

    let mut random = Random::new(job.seed);
    let timing = match job.workload {
        Workload::Recovery => return Err("recovery is not a timed loop".into()),
        Workload::Hit => time(channel, job.duration, move || {
            let (block, word) = random.pair_below(pages, words);
            let page = relation.read(block)?;
            let mut bytes = [0; WORD_BYTES];
            bytes.copy_from_slice(&page[word as usize * WORD_BYTES..][..WORD_BYTES]);
            Ok(u64::from_ne_bytes(bytes))
        })?,
    };
    channel.send(&timing)?;
    channel.wait_until_closed();
    Ok(())
}

pub(super) fn touch_every_page(relation: &Relation, channel: &Channel) -> Result<(), Failure> {
    for block in 0..relation.blocks()? {
        let page = relation.read(block)?;
        black_box(page.iter().step_by(4096).fold(0, |all, byte| all | byte));
        if u64::from(block) % OPERATIONS_PER_CLOCK_READ == 0 && channel.is_closed() {
            return Err("the command has gone".into());
        }
    }
    Ok(())
}

/// Repeats `operation` for `duration`. Its results are summed, so that no read can be left out.
fn time(
    channel: &Channel,
    duration: Duration,
    mut operation: impl FnMut() -> pagepool::Result<u64>,
) -> pagepool::Result<Timing> {
    let started = Instant::now();
    let mut next_check = CHECK_INTERVAL;
    let mut operations = 0;
    loop {
        let mut sum = 0_u64;
        for _ in 0..OPERATIONS_PER_CLOCK_READ {
            sum = sum.wrapping_add(operation()?);
        }
        black_box(sum);
        operations += OPERATIONS_PER_CLOCK_READ;
        let elapsed = started.elapsed();
        let check_is_due = elapsed >= next_check;
        if elapsed >= duration || (check_is_due && channel.is_closed()) {
            return Ok(Timing { operations, elapsed });
        }
        if check_is_due {
            next_check = elapsed + CHECK_INTERVAL;
        }
    }
}
