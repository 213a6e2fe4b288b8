//! `pagepool torture`: kills and stops random processes under load, and checks every promise.

mod account;
mod cache;
mod controller;
mod daemon;
mod ledger;
mod names;
mod oracle;
mod pools;
mod threads;
mod watch;
mod worker;

use std::path::Path;
use std::time::SystemTime;

use pagepool_cli_support::output;
use pagepool_cli_support::output::{Failure, printable};
use pagepool_cli_support::policies::Chosen;
use serde::Serialize;

const WORKERS: usize = 4;

/// The flags of `pagepool torture`.
#[derive(clap::Args)]
pub struct Args {
    /// Processes to kill
    #[arg(long, value_name = "N", default_value_t = 1000)]
    kills: u32,
    /// Fixes the workers' operations and the choice of victims, though not their timing
    #[arg(long, value_name = "S")]
    seed: Option<u64>,
    /// Replacement policy [default: yaclock]
    #[arg(long, value_name = "P", value_parser = Chosen::parse)]
    policy: Option<Chosen>,
    /// Start the daemon with direct_io, so that kills also hit bursts of disk requests
    #[arg(long)]
    direct_io: bool,
    /// Make the relations logged, with checksums, and check them after a recovery from the log
    #[arg(long)]
    logged: bool,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

#[derive(Default, Serialize)]
struct Report {
    seed: u64,
    policy: String,
    kills: u32,
    worker_kills: u32,
    /// Of writers, the checkpointer and the daemon's other children.
    child_kills: u32,
    daemon_kills: u32,
    stops: u32,
    operations: u64,
    /// Syncs whose maker and whose witnesses all died, and that were reported so.
    interrupted_syncs: u64,
    /// Values that were read from the cache, and checked.
    cache_hits: u64,
    /// Calls that threads made on shared handles, with those that loaded.
    thread_calls: u64,
    seconds: f64,
    violations: usize,
    details: Vec<String>,
}

/// Tortures a daemon in `dir`, or in a throwaway directory, and prints the report.
pub fn run(dir: Option<&Path>, args: &Args) -> Result<(), Failure> {
    let seed = args.seed.map_or_else(
        || SystemTime::UNIX_EPOCH.elapsed().map(|now| now.subsec_nanos().into()),
        Ok,
    )?;
    output::note(&format!("seed {seed}"));
    let report = controller::torture(dir, args, seed)?;
    if args.json {
        output::print_json(&report)?;
    } else {
        let details = report.details.iter().map(|line| format!("violation: {}\n", printable(line)));
        output::print(&format!(
            "policy {}, seed {}, {:.1} s\n\
             {} kills: {} workers, {} children of the daemon, {} daemons\n\
             {} stops, {} operations, {} cached values checked, {} interrupted syncs, {} calls of threads\n\
             {}{} violations",
            report.policy,
            report.seed,
            report.seconds,
            report.kills,
            report.worker_kills,
            report.child_kills,
            report.daemon_kills,
            report.stops,
            report.operations,
            report.cache_hits,
            report.interrupted_syncs,
            report.thread_calls,
            String::from_iter(details),
            report.violations,
        ))?;
    }
    match report.violations {
        0 => Ok(()),
        _ => Err(Failure::new(format!("a promise was broken; run again with --seed {seed}"))),
    }
}
