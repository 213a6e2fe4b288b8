//! `pagepool bench`: which benchmarks there are, and their flags.

mod lifecycle;
mod recovery;
mod throughput;
mod tpcb;
mod trickle;
mod workload;

use std::path::{Path, PathBuf};
use std::time::Duration;

use pagepool_cli_support::args;
use pagepool_cli_support::args::PoolArgs;
use pagepool_cli_support::backends::{Host, Needs, Role, Scratch};
use pagepool_cli_support::output::Failure;
use serde::{Deserialize, Serialize};

/// What the backends of the benchmarks do.
pub const ROLES: [Role; 3] = [workload::ROLE, recovery::ROLE, tpcb::ROLE];

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Workload {
    /// Share-latch a random resident page, read 8 bytes at a random offset, release
    Hit,
    /// Latch a random page exclusively, change 8 bytes, commit
    Write,
    /// As hit, in a pool a sixteenth the size of the relation
    Miss,
    /// Read 8 bytes of each page in order, in such a pool
    Scan,
    /// pgbench's transaction, at the level of pages
    Tpcb,
    /// Count the evictions that must write first, with the trickle writer and without
    Trickle,
    /// Kill the holder of a page or a lock, and time the pause of a waiter
    Recovery,
    /// Time a daemon's start and a checkpoint, and measure its memory and idle work
    Start,
}

/// The flags of `pagepool bench`.
#[derive(clap::Args)]
#[command(mut_arg("frames", |arg| arg.help(
    "Frames in the pool [default: one for each page; a sixteenth for miss, scan and trickle; 8192 for tpcb]"
)))]
pub struct Args {
    /// What to measure
    workload: Workload,
    /// Pages in the relation [default: 1024; 16384 for miss, scan and trickle]
    #[arg(long, value_name = "N", value_parser = args::page_count())]
    pages: Option<u32>,
    #[command(flatten)]
    pool: PoolArgs,
    /// Forked backends that run at once [default: 1; 10 for tpcb]
    #[arg(short = 'c', long, visible_alias = "clients", value_name = "N", value_parser = args::backend_count())]
    backends: Option<u32>,
    /// How long to measure, after the warm-up [default: 2; 10 for tpcb]
    #[arg(short = 'T', long, visible_alias = "time", value_name = "S", value_parser = args::seconds)]
    seconds: Option<Duration>,
    /// For hit and miss: choose each page from the bytes last read, so that no accesses overlap
    #[arg(long)]
    dependent: bool,
    /// For hit and miss: copy the bytes out and validate them, with no latch
    #[arg(long, conflicts_with = "dependent")]
    optimistic: bool,
    /// For write: fill the whole page
    #[arg(long)]
    whole_page: bool,
    /// For hit, miss and scan: read this file, instead of a new relation
    #[arg(long, value_name = "PATH")]
    file: Option<PathBuf>,
    /// For tpcb: branches, each with 10 tellers and 100,000 accounts
    #[arg(short = 's', long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    scale: u32,
    /// For recovery: how many holders of each kind to kill
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = args::page_count())]
    kills: u32,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

impl Args {
    /// Whether it kills backends, whose warnings are then to be expected.
    pub fn is_recovery(&self) -> bool {
        self.workload == Workload::Recovery
    }

    fn outgrows_pool(&self) -> bool {
        matches!(self.workload, Workload::Miss | Workload::Scan | Workload::Trickle)
    }

    fn pages(&self) -> u32 {
        self.pages.unwrap_or(if self.outgrows_pool() { 16384 } else { 1024 })
    }

    fn backends(&self) -> u32 {
        self.backends.unwrap_or(if self.workload == Workload::Tpcb { 10 } else { 1 })
    }

    fn only_reads(&self) -> bool {
        matches!(self.workload, Workload::Hit | Workload::Miss | Workload::Scan)
    }

    fn duration(&self) -> Duration {
        self.seconds.unwrap_or(Duration::from_secs(if self.workload == Workload::Tpcb {
            10
        } else {
            2
        }))
    }
}

/// Runs a benchmark in the daemon of `dir`, or in a throwaway one, and prints the result.
pub fn run(dir: Option<&Path>, args: &Args) -> Result<(), Failure> {
    if args.file.is_some() && !args.only_reads() {
        return Err(Failure::usage("--file is for hit, miss and scan, which only read it"));
    }
    match args.workload {
        Workload::Trickle | Workload::Start if dir.is_some() => {
            Err(Failure::usage("this benchmark starts daemons of its own; leave out -D"))
        }
        Workload::Trickle => trickle::run(args),
        Workload::Start => lifecycle::run(args),
        Workload::Tpcb => tpcb::run(dir, args),
        Workload::Recovery => {
            let host = Host::open(
                dir,
                args.pool,
                &Needs {
                    role: recovery::ROLE,
                    default_frames: args.pages(),
                    backends: 3,
                    settings: &[],
                },
            )?;
            let scratch = Scratch::create(&host, "bench", args.pages())?;
            recovery::run(&host, scratch.name(), args.kills, args.json)
        }
        _ => throughput::run(dir, args),
    }
}
