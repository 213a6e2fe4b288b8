//! `pagepool demo`: backends count on the pages of a relation larger than the pool.
//!
//! A page holds its count twice, in its first and last word, so a half-written page shows.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::Instant;

use pagepool::Backend;
use pagepool_cli_support::args::PoolArgs;
use pagepool_cli_support::backends::{Channel, Host, Needs, Role, Scratch};
use pagepool_cli_support::output::{Failure, Table};
use pagepool_cli_support::random::Random;
use pagepool_cli_support::{args, output};
use serde::{Deserialize, Serialize};

const DEFAULT_FRAMES: u32 = 256;
const PAGES_PER_FRAME: u32 = 8;
/// Keeps the demonstration's file small beside a large pool.
const MAX_EXTRA_PAGES: u32 = 16_384;
const OPERATIONS_PER_BACKEND: u32 = 50_000;
const WRITE_PERCENT: u32 = 20;
/// This share of the operations goes to as many pages as half the pool holds.
const HOT_PERCENT: u32 = 80;

#[derive(clap::Args)]
#[command(mut_arg("frames", |arg| arg.help("Frames in the pool [default: 256]")))]
pub struct Args {
    #[command(flatten)]
    pool: PoolArgs,
    /// Forked backends that run at once
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = args::backend_count())]
    backends: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Job {
    relation: String,
    hot_pages: u32,
    seed: u64,
}

pub fn run(dir: Option<&Path>, args: &Args) -> Result<(), Failure> {
    let needs = Needs {
        role: ROLE,
        default_frames: DEFAULT_FRAMES,
        backends: args.backends,
        settings: &[],
    };
    let host = Host::open(dir, args.pool, &needs)?;
    let frames = host.frames()?;
    let pages = frames.saturating_mul(PAGES_PER_FRAME).min(frames + MAX_EXTRA_PAGES);
    let scratch = Scratch::create(&host, "counters", pages)?;
    output::print(&format!(
        "{} forked backends read and write {pages} pages through a pool of {frames} frames.",
        args.backends
    ))?;

    let started = Instant::now();
    let mut crew = host.fork(args.backends, |index| Job {
        relation: scratch.name().to_owned(),
        hot_pages: frames.div_ceil(2),
        seed: index.into(),
    })?;
    let mut expected = vec![0; pages as usize];
    for block in crew.gather::<Vec<u32>>()?.concat() {
        expected[block as usize] += 1;
    }
    let elapsed = started.elapsed();
    let pool = host.pool()?;

    scratch.relation().sync()?;
    verify_file(&host.dir().join(scratch.name()), host.backend().page_size(), &expected)?;

    let mut table =
        Table::new(["pool", "policy", "nbuffers", "hits", "reads", "evictions", "writes", "dirty"]);
    let counts = [pool.nbuffers, pool.hits, pool.reads, pool.evictions, pool.writes, pool.dirty];
    table.row([pool.name, pool.policy].into_iter().chain(counts.iter().map(u64::to_string)));
    output::print(&format!(
        "{} operations took {:.2} s.\n\
         Verified: the file holds all {} updates, and no backend saw a half-written page.\n\n{table}",
        args.backends * OPERATIONS_PER_BACKEND,
        elapsed.as_secs_f64(),
        expected.iter().sum::<u64>(),
    ))
}

pub const ROLE: Role = Role {
    name: "demo",
    play: |backend, channel, job| work(backend, channel, &serde_json::from_value(job)?),
};

/// One backend's share of the work. It answers with the block of each update that it committed.
fn work(backend: &Backend, channel: &mut Channel, job: &Job) -> Result<(), Failure> {
    let relation = backend.open(&job.relation)?;
    let pages = relation.blocks()?;
    let mut random = Random::new(job.seed);
    let mut updated = Vec::new();
    for _ in 0..OPERATIONS_PER_BACKEND {
        let (place, action) = random.pair_below(100, 100);
        let (hot, any) = random.pair_below(job.hot_pages, pages);
        let block = if place < HOT_PERCENT { hot } else { any };
        if action < WRITE_PERCENT {
            let mut batch = backend.batch()?;
            let page = batch.write(&relation, block)?;
            let count = (count_on(page, block)? + 1).to_le_bytes();
            let last_word = page.len() - count.len();
            page[..count.len()].copy_from_slice(&count);
            page[last_word..].copy_from_slice(&count);
            batch.commit()?;
            updated.push(block);
        } else {
            count_on(&relation.read(block)?, block)?;
        }
    }
    channel.send(&updated)
}

fn count_on(page: &[u8], block: u32) -> Result<u64, Failure> {
    match (page.first_chunk(), page.last_chunk()) {
        (Some(first), Some(last)) if first == last => Ok(u64::from_le_bytes(*first)),
        _ => Err(format!("block {block} is half written").into()),
    }
}

/// Reads the file itself, not the pool, to see what write-back left there.
fn verify_file(path: &Path, page_size: usize, expected: &[u64]) -> Result<(), Failure> {
    let unreadable = |error| format!("could not read {}: {error}", path.display());
    let mut file = File::open(path).map_err(unreadable)?;
    let mut page = vec![0; page_size];
    for (block, &committed) in (0..).zip(expected) {
        file.read_exact(&mut page).map_err(unreadable)?;
        let found = count_on(&page, block)?;
        if found != committed {
            return Err(format!("block {block} holds {found} updates of {committed}").into());
        }
    }
    Ok(())
}
