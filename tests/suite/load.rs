//! Eight processes on a relation twenty times the pool.
//!
//! Pages come in pairs that only change together. Each word of a page holds its block number and
//! its count of updates, so a lost update, a half-written or misplaced page and a split batch all
//! show.

use std::thread;
use std::time::Duration;

use fastrand::Rng;
use pagepool::{Backend, Error, Relation, Result};
use serde::{Deserialize, Serialize};

use crate::harness::*;

const PROCESSES: u64 = 8;
const FRAMES: u32 = 32;
const PAIRS: u32 = FRAMES * 20 / 2;
const HOT_PAIRS: u32 = 3;
const PAGE_SIZE: usize = 8192;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Job {
    seed: u64,
    write_percent: u32,
    /// `None` to go on until the daemon stops.
    operations: Option<u32>,
}

fn stamp(bytes: &mut [u8], block: u32, count: u32) {
    let word = (u64::from(block) << 32 | u64::from(count)).to_le_bytes();
    bytes.as_chunks_mut().0.fill(word);
}

fn count_on(page: &[u8], block: u32) -> u32 {
    assert!(page[8..] == page[..page.len() - 8], "block {block} is half written");
    let word = u64::from_le_bytes(*page.first_chunk().unwrap());
    assert_eq!(word >> 32, u64::from(block), "the page of another block");
    word as u32
}

/// Now and then gives others the processor at the worst moment, as few cores rarely would. It
/// sleeps because processes that keep yielding can starve the rest of the machine for seconds.
fn dawdle(rng: &mut Rng) {
    if rng.u32(..16) == 0 {
        thread::sleep(Duration::from_micros(1));
    }
}

fn read_pair(pages: &Relation, pair: u32, rng: &mut Rng) -> Result<u32> {
    let first = pages.read(pair)?;
    let count = count_on(&first, pair);
    dawdle(rng);
    let pin = pages.pin(pair + PAIRS)?;
    assert_eq!(count_on(&pin.share()?, pair + PAIRS), count, "a batch is split");
    assert_eq!(count_on(&first, pair), count, "a page changed under a share latch");
    Ok(count)
}

/// Says whether it committed.
fn update_pair(backend: &Backend, pages: &Relation, pair: u32, rng: &mut Rng) -> Result<bool> {
    let mut batch = backend.batch()?;
    match rng.u32(..8) {
        0 => batch.include(pages.cleanup(pair)?)?,
        1 => pages.try_exclusive(pair)?.map_or(Ok(()), |latch| batch.include(latch))?,
        _ => {}
    }
    for block in [pair, pair + PAIRS] {
        let count = count_on(batch.read(pages, block)?, block) + 1;
        if rng.bool() {
            stamp(batch.write(pages, block)?, block, count);
        } else {
            stamp(batch.write_range(pages, block, 0..PAGE_SIZE / 2)?, block, count);
            dawdle(rng);
            stamp(batch.write_range(pages, block, PAGE_SIZE / 2..PAGE_SIZE)?, block, count);
        }
        dawdle(rng);
    }
    if rng.u32(..8) == 0 { Ok(false) } else { batch.commit().map(|()| true) }
}

/// Answers with its acknowledged commits on each pair.
fn work(parent: &mut Parent) {
    let job: Job = parent.receive();
    let backend = parent.connect();
    let pages = backend.open("pages").unwrap();
    let mut rng = Rng::with_seed(job.seed);
    let mut commits = vec![0; PAIRS as usize];
    let mut seen = commits.clone();
    parent.pause("attached");
    for _ in 0..job.operations.unwrap_or(u32::MAX) {
        let among = if rng.bool() { HOT_PAIRS } else { PAIRS };
        let pair = rng.u32(..among);
        let (commits, seen) = (&mut commits[pair as usize], &mut seen[pair as usize]);
        let outcome = if rng.u32(..100) < job.write_percent {
            update_pair(&backend, &pages, pair, &mut rng).map(|is_committed| {
                *commits += u32::from(is_committed);
                *seen += u32::from(is_committed);
            })
        } else {
            read_pair(&pages, pair, &mut rng).map(|count| {
                assert!(count >= *seen, "pair {pair} went back from {seen} to {count}");
                *seen = count;
            })
        };
        match outcome {
            Err(Error::Stopping) if job.operations.is_none() => {}
            Err(Error::Stopped) if job.operations.is_none() => break,
            outcome => outcome.unwrap(),
        }
    }
    parent.send(commits);
}

struct Load {
    workers: Vec<Child>,
    sandbox: Sandbox,
}

impl Load {
    fn start(flags: &str, job: Job) -> Self {
        let sandbox = Sandbox::running(&format!("-B {FRAMES} -c checkpoint_timeout=1s {flags}"));
        let mut file = vec![0; 2 * PAIRS as usize * PAGE_SIZE];
        (0..).zip(file.chunks_mut(PAGE_SIZE)).for_each(|(block, page)| stamp(page, block, 0));
        sandbox.write("data/pages", file);
        let mut workers = Vec::from_iter((0..PROCESSES).map(|_| sandbox.child(work)));
        for (index, worker) in (0..).zip(&mut workers) {
            worker.send(Job { seed: job.seed * PROCESSES + index, ..job });
            worker.reach("attached");
        }
        workers.iter().for_each(Child::resume);
        Self { workers, sandbox }
    }

    fn await_evictions(&self, more: u64) {
        let goal = self.sandbox.pool().evictions + more;
        wait_until("the workers have been busy", || {
            assert!(self.workers.iter().all(|worker| is_alive(worker.pid())), "a worker failed");
            self.sandbox.pool().evictions >= goal
        });
    }

    /// Waits for the workers, and sums their commits on each pair.
    fn commits(&mut self) -> Vec<u32> {
        let mut totals = vec![0; PAIRS as usize];
        for worker in &mut self.workers {
            let commits: Vec<u32> = worker.receive();
            totals.iter_mut().zip(commits).for_each(|(total, commits)| *total += commits);
            worker.finish();
        }
        assert!(totals.iter().sum::<u32>() > 100, "the workers did next to nothing");
        totals
    }

    fn assert_file_holds(&self, commits: &[u32]) {
        let file = self.sandbox.read("data/pages");
        assert_eq!(file.len(), 2 * PAIRS as usize * PAGE_SIZE);
        for (block, page) in (0..).zip(file.chunks(PAGE_SIZE)) {
            assert_eq!(count_on(page, block), commits[(block % PAIRS) as usize], "block {block}");
        }
    }
}

fn run_to_the_end(write_percent: u32, operations: u32) {
    for (seed, policy) in (0..).zip(evicting_policies()) {
        let job = Job { seed, write_percent, operations: Some(operations) };
        let mut load = Load::start(&format!("-c buffer_pool_algorithm={policy}"), job);
        // Neither may be misled by a busy pool, nor disturb it.
        load.sandbox.ctl("check").succeeds();
        load.sandbox.ctl("checkpoint").succeeds();
        let commits = load.commits();
        let pool = load.sandbox.pool();
        assert!(pool.hits > 0 && pool.dirty_evictions > 0, "{pool:?}");
        load.sandbox.assert_sound();
        load.sandbox.ctl("stop").succeeds();
        load.assert_file_holds(&commits);
    }
}

#[test]
fn mixed_reads_and_writes_lose_no_update() {
    run_to_the_end(50, 5_000);
}

/// Long runs of hits are what lets a reader skip its fence.
#[test]
fn rare_writes_among_many_reads_lose_no_update() {
    run_to_the_end(2, 15_000);
}

#[test]
fn a_stop_under_load_loses_no_acknowledged_commit() {
    let all = evicting_policies();
    for seed in 0..6 {
        let policy = all[seed % all.len()];
        let memory = ["named", "memfd"][seed / 3];
        let flags = format!("-c buffer_pool_algorithm={policy} -c shared_memory_type={memory}");
        let job = Job { seed: seed as u64, write_percent: 70, operations: None };
        let mut load = Load::start(&flags, job);
        load.await_evictions(2000);
        load.sandbox.ctl("stop").succeeds();
        let at_stop = load.sandbox.read("data/pages");
        let commits = load.commits();
        load.assert_file_holds(&commits);
        assert_same_bytes(&at_stop, &load.sandbox.read("data/pages"), "the file as stop left it");
    }
}

#[test]
fn switching_the_policy_under_load_loses_no_update() {
    let mut load = Load::start("", Job { seed: 9, write_percent: 50, operations: None });
    for policy in evicting_policies().into_iter().cycle().take(8) {
        load.sandbox.ctl(&format!("set buffer_pool_algorithm={policy}")).succeeds();
        assert_eq!(load.sandbox.pool().policy, policy);
        load.await_evictions(500);
        load.sandbox.ctl("check").succeeds();
    }
    load.sandbox.ctl("stop").succeeds();
    let commits = load.commits();
    load.assert_file_holds(&commits);
}
