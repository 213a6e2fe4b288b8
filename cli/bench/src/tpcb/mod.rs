//! `pagepool bench tpcb`: pgbench's transaction at the level of pages, with no SQL and no log.

mod bank;
mod index;

use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant};

use bank::{ACCOUNTS, BRANCHES, Client, HISTORY, Layout, TELLERS};
use hdrhistogram::Histogram;
use pagepool::Backend;
use pagepool_cli_support::backends::{Channel, Crew, Host, Needs, Role, Scratch};
use pagepool_cli_support::output;
use pagepool_cli_support::output::Failure;
use serde::{Deserialize, Serialize};

use super::Args;

/// 64 MB.
const DEFAULT_FRAMES: u32 = 8192;
/// Four times that, so that a page has left the pool before it is filled again.
const HISTORY_PAGES: u32 = 4 * DEFAULT_FRAMES;
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);
/// Significant figures of a latency.
const PRECISION: u8 = 2;

#[derive(Serialize, Deserialize)]
pub struct Job {
    layout: Layout,
    seed: u64,
}

#[derive(Serialize)]
struct Report {
    scale: u32,
    clients: u32,
    policy: String,
    frames: u64,
    account_pages: u32,
    index_pages: u32,
    seconds: f64,
    transactions: u64,
    tps: f64,
    latency_mean_ms: f64,
    latency_p99_ms: f64,
    latency_p999_ms: f64,
    hit_ratio: f64,
}

pub const ROLE: Role = Role {
    name: "tpcb",
    play: |backend, channel, job| work(backend, channel, &serde_json::from_value(job)?),
};

/// Runs until each deadline that it is sent, and answers with its latencies in nanoseconds.
fn work(backend: &Backend, channel: &mut Channel, job: &Job) -> Result<(), Failure> {
    let mut client = Client::new(backend, &job.layout, job.seed)?;
    channel.send(&())?;
    while let Some(deadline) = channel.receive_unless_closed::<Duration>()? {
        let (mut latencies, mut last) = (Histogram::<u64>::new(PRECISION)?, Instant::now());
        let deadline = last + deadline.saturating_sub(super::recovery::now()?);
        while last < deadline {
            black_box(client.transact()?);
            let started = std::mem::replace(&mut last, Instant::now());
            latencies.record((last - started).as_nanos() as u64)?;
        }
        let counts =
            latencies.iter_recorded().map(|step| (step.value_iterated_to(), step.count_at_value()));
        channel.send(&Vec::from_iter(counts))?;
    }
    Ok(())
}

/// The latencies of all clients, and the time that it took.
fn drive(crew: &mut Crew, duration: Duration) -> Result<(Histogram<u64>, Duration), Failure> {
    let (mut all, started) = (Histogram::new(PRECISION)?, Instant::now());
    while let Some(left) = duration.checked_sub(started.elapsed()) {
        let (mut latencies, since) = (Histogram::<u64>::new(PRECISION)?, Instant::now());
        crew.tell_all(&(super::recovery::now()? + left.min(PROGRESS_INTERVAL)))?;
        for (latency, count) in crew.gather::<Vec<(u64, u64)>>()?.into_iter().flatten() {
            latencies.record_n(latency, count)?;
        }
        output::note(&format!(
            "progress: {:.1} s, {:.1} tps, lat {:.4} ms stddev {:.4}",
            started.elapsed().as_secs_f64(),
            latencies.len() as f64 / since.elapsed().as_secs_f64(),
            latencies.mean() / 1e6,
            latencies.stdev() / 1e6,
        ));
        all.add(latencies)?;
    }
    Ok((all, started.elapsed()))
}

fn measure(dir: Option<&Path>, args: &Args) -> Result<Report, Failure> {
    let (scale, clients) = (args.scale, args.backends());
    let host = Host::open(
        dir,
        args.pool,
        &Needs { role: ROLE, default_frames: DEFAULT_FRAMES, backends: clients, settings: &[] },
    )?;
    let accounts = Scratch::create(&host, "accounts", ACCOUNTS.pages(scale))?;
    let tellers = Scratch::create(&host, "tellers", TELLERS.pages(scale))?;
    let branches = Scratch::create(&host, "branches", BRANCHES.pages(scale))?;
    let history = Scratch::create(&host, "history", HISTORY_PAGES)?;
    let index = Scratch::create(&host, "accounts-index", 0)?;
    index::build(index.relation(), (0..ACCOUNTS.rows(scale)).map(|account| (account, account)))?;
    // Like pgbench after a restart, the run starts cold.
    index.relation().evict_all()?;

    let names =
        [&accounts, &tellers, &branches, &history, &index].map(|scratch| scratch.name().to_owned());
    let share = HISTORY_PAGES / clients;
    let mut crew = host.fork(clients, |client| {
        let layout = Layout {
            names: names.clone(),
            scale,
            history_pages: client * share..(client + 1) * share,
        };
        Job { layout, seed: client.into() }
    })?;
    crew.gather::<()>()?;
    let before = host.pool()?;
    let (latencies, elapsed) = drive(&mut crew, args.duration())?;
    let after = host.pool()?;

    let tables =
        [(ACCOUNTS, &accounts), (TELLERS, &tellers), (BRANCHES, &branches), (HISTORY, &history)];
    let totals = tables
        .iter()
        .map(|(table, scratch)| table.total(scratch.relation()))
        .collect::<Result<Vec<_>, _>>()?;
    if totals.iter().any(|&total| total != totals[0]) {
        return Err(format!(
            "the balances of accounts, tellers, branches and history disagree: {totals:?}"
        )
        .into());
    }
    let (hits, reads) = ((after.hits - before.hits) as f64, (after.reads - before.reads) as f64);
    Ok(Report {
        scale,
        clients,
        policy: after.policy,
        frames: after.nbuffers,
        account_pages: accounts.relation().blocks()?,
        index_pages: index.relation().blocks()?,
        seconds: elapsed.as_secs_f64(),
        transactions: latencies.len(),
        tps: latencies.len() as f64 / elapsed.as_secs_f64(),
        latency_mean_ms: latencies.mean() / 1e6,
        latency_p99_ms: latencies.value_at_quantile(0.99) as f64 / 1e6,
        latency_p999_ms: latencies.value_at_quantile(0.999) as f64 / 1e6,
        hit_ratio: hits / (hits + reads),
    })
}

pub fn run(dir: Option<&Path>, args: &Args) -> Result<(), Failure> {
    let report = measure(dir, args)?;
    if args.json {
        return output::print_json(&report);
    }
    output::print(&format!(
        "transaction type: TPC-B (sort of), on pages, with no SQL and no log\n\
         scaling factor: {} ({} account pages, {} index pages)\n\
         number of clients: {}\n\
         pool: {} frames, {}\n\
         duration: {:.1} s\n\
         number of transactions actually processed: {}\n\
         latency average = {:.4} ms\n\
         latency 99th percentile = {:.4} ms, 99.9th = {:.4} ms\n\
         hit ratio = {:.2}%\n\
         balances agree\n\
         tps = {:.1}",
        report.scale,
        report.account_pages,
        report.index_pages,
        report.clients,
        report.frames,
        report.policy,
        report.seconds,
        report.transactions,
        report.latency_mean_ms,
        report.latency_p99_ms,
        report.latency_p999_ms,
        report.hit_ratio * 100.0,
        report.tps,
    ))
}
