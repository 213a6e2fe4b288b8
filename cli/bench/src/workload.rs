//! The timed loops, as one backend runs them. They use the public client API only.

use std::hint::black_box;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use pagepool::{Access, Backend, Relation};
use pagepool_cli_support::backends::{Channel, Role};
use pagepool_cli_support::output::Failure;
use pagepool_cli_support::random::Random;
use serde::{Deserialize, Serialize};

use super::Workload;

const OPERATIONS_PER_CLOCK_READ: u64 = 4096;
/// How often a backend looks whether its command has gone.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
const WORD_BYTES: usize = size_of::<u64>();

/// The steady writer commits this many pages, then waits for the next beat: 16,000 a second.
const WRITES_PER_BEAT: u64 = 16;
const BEAT: Duration = Duration::from_millis(1);

#[derive(Serialize, Deserialize)]
pub enum Target {
    Name(String),
    File(PathBuf),
}

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub(super) workload: Workload,
    pub(super) target: Target,
    pub(super) duration: Duration,
    pub(super) seed: u64,
    pub(super) is_dependent: bool,
    pub(super) is_optimistic: bool,
    pub(super) fills_page: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Timing {
    pub operations: u64,
    pub elapsed: Duration,
}

pub const ROLE: Role = Role {
    name: "bench",
    play: |backend, channel, job| work(backend, channel, &serde_json::from_value(job)?),
};

/// Warms up, says so, waits for the start and answers with a [`Timing`].
fn work(backend: &Backend, channel: &mut Channel, job: &Job) -> Result<(), Failure> {
    let relation = &match &job.target {
        Target::Name(name) => backend.open(name)?,
        Target::File(path) => backend.open_path(path, Access::ReadOnly)?,
    };
    let pages = relation.blocks()?;
    let words = (backend.page_size() / WORD_BYTES) as u32;

    // Every backend does this, since each has its own page tables to fill.
    touch_every_page(relation, channel)?;
    channel.send(&())?;
    channel.receive::<()>()?;

    let &Job { duration, seed, .. } = job;
    let timing = match job.workload {
        Workload::Write if job.fills_page => time(channel, duration, seed, |random| {
            let (block, word) = random.pair_below(pages, words);
            let mut batch = backend.batch()?;
            batch.write(relation, block)?.fill(word as u8);
            batch.commit().map(|()| 0)
        })?,
        Workload::Write => time(channel, duration, seed, move |random| {
            increment(backend, relation, random.pair_below(pages, words))
        })?,
        Workload::Trickle => {
            let (started, mut done) = (Instant::now(), 0);
            time(channel, duration, seed, |random| {
                done += 1;
                if done % WRITES_PER_BEAT == 0 {
                    std::thread::sleep(
                        (BEAT * (done / WRITES_PER_BEAT) as u32).saturating_sub(started.elapsed()),
                    );
                }
                increment(backend, relation, random.pair_below(pages, words))
            })?
        }
        Workload::Scan => {
            let mut scan = relation.scan(..)?;
            time(channel, duration, seed, |random| {
                loop {
                    match scan.next() {
                        Some(page) => return Ok(word_at(&page?.1, random.below(words))),
                        None => scan = relation.scan(..)?,
                    }
                }
            })?
        }
        _ if job.is_optimistic => time(channel, duration, seed, move |random| {
            let ((block, word), mut bytes) = (random.pair_below(pages, words), [0; WORD_BYTES]);
            relation.copy_from_page(block, word as usize * WORD_BYTES, &mut bytes)?;
            Ok(u64::from_ne_bytes(bytes))
        })?,
        _ if job.is_dependent => time(channel, duration, seed, move |random| {
            read(relation, random.pair_below(pages, words)).inspect(|&value| random.stir(value))
        })?,
        _ => time(channel, duration, seed, move |random| {
            read(relation, random.pair_below(pages, words))
        })?,
    };
    channel.send(&timing)?;
    channel.wait_until_closed();
    Ok(())
}

#[inline(always)]
fn word_at(page: &[u8], word: u32) -> u64 {
    page.as_chunks().0.get(word as usize).map_or(0, |&bytes| u64::from_ne_bytes(bytes))
}

#[inline(always)]
fn read(relation: &Relation, (block, word): (u32, u32)) -> pagepool::Result<u64> {
    Ok(word_at(&relation.read(block)?, word))
}

#[inline(always)]
fn increment(
    backend: &Backend,
    relation: &Relation,
    (block, word): (u32, u32),
) -> pagepool::Result<u64> {
    let (mut batch, start) = (backend.batch()?, word as usize * WORD_BYTES);
    let bytes = batch.write_range(relation, block, start..start + WORD_BYTES)?;
    let value = word_at(bytes, 0).wrapping_add(1);
    bytes.copy_from_slice(&value.to_ne_bytes());
    batch.commit().map(|()| value)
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
#[inline(never)]
fn time(
    channel: &Channel,
    duration: Duration,
    seed: u64,
    mut operation: impl FnMut(&mut Random) -> pagepool::Result<u64>,
) -> pagepool::Result<Timing> {
    let random = &mut Random::new(seed);
    let started = Instant::now();
    let mut next_check = CHECK_INTERVAL;
    let mut operations = 0;
    loop {
        let mut sum = 0_u64;
        for _ in 0..OPERATIONS_PER_CLOCK_READ {
            sum = sum.wrapping_add(operation(random)?);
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
