//! `pagepool bench`: forks the backends, starts them together and reports their speed.

pub mod recovery;
mod workload;

use std::path::Path;
use std::time::{Duration, Instant};

use serde::Serialize;

pub use workload::{Job, work};
use workload::{Timing, Workload};

use crate::args::{self, PoolArgs};
use crate::backends::{Host, Needs, Role, Scratch};
use crate::output::{self, Failure};

#[derive(clap::Args)]
#[command(mut_arg("frames", |arg| arg.help("Frames in the pool [default: one for each page]")))]
pub struct Args {
    /// What each operation does
    workload: Workload,
    /// Pages in the relation
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = args::page_count())]
    pages: u32,
    #[command(flatten)]
    pool: PoolArgs,
    /// Forked backends that run at once
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = args::backend_count())]
    backends: u32,
    /// How long to measure, after the warm-up
    #[arg(long, value_name = "S", default_value = "2", value_parser = args::seconds)]
    seconds: Duration,
    /// For recovery: how many holders of each kind to kill
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = args::page_count())]
    kills: u32,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn is_recovery(&self) -> bool {
        matches!(self.workload, Workload::Recovery)
    }
}

#[derive(Serialize)]
struct Report {
    workload: Workload,
    policy: String,
    pages: u32,
    frames: u32,
    backends: u32,
    seconds: f64,
    operations: u64,
    /// As one backend sees it.
    ns_per_op: f64,
    /// Of all backends together.
    ops_per_second: f64,
    hit_ratio: f64,
}

pub fn run(dir: Option<&Path>, args: &Args) -> Result<(), Failure> {
    if args.is_recovery() {
        let host = Host::open(
            dir,
            args.pool,
            &Needs { default_frames: args.pages, backends: 3, settings: &[] },
        )?;
        let scratch = Scratch::create(&host, "bench", args.pages)?;
        return recovery::run(&host, scratch.name(), args.kills, args.json);
    }
    let report = measure(dir, args)?;
    if args.json {
        return output::print_json(&report);
    }
    output::print(&format!(
        "pages {}, frames {}, policy {}, backends {}\n\
         {} operations in {:.2} s\n\
         {:.1} ns per operation in each backend\n\
         {:.0} operations per second in all\n\
         {:.2}% hits\n",
        report.pages,
        report.frames,
        report.policy,
        report.backends,
        report.operations,
        report.seconds,
        report.ns_per_op,
        report.ops_per_second,
        report.hit_ratio * 100.0,
    ))
}

fn measure(dir: Option<&Path>, args: &Args) -> Result<Report, Failure> {
    let needs = Needs {
        // Each backend holds a page at a time, and none may find every frame pinned.
        default_frames: args.pages.max(args.backends),
        backends: args.backends,
        settings: &[],
    };
    let host = Host::open(dir, args.pool, &needs)?;
    let frames = host.frames()?;
    if frames < args.pages {
        tracing::warn!(
            "{} pages do not fit in {frames} frames, so this measures misses too",
            args.pages
        );
    }
    let scratch = Scratch::create(&host, "bench", args.pages)?;
    let mut crew = host.fork(args.backends, |index| {
        Role::Bench(Job {
            workload: args.workload,
            relation: scratch.name().to_owned(),
            duration: args.seconds,
            seed: index.into(),
        })
    })?;

    crew.gather::<()>()?;
    let before = host.pool()?;
    let started = Instant::now();
    crew.tell_all(&())?;
    let timings: Vec<Timing> = crew.gather()?;
    let seconds = started.elapsed().as_secs_f64();
    let after = host.pool()?;

    let operations: u64 = timings.iter().map(|timing| timing.operations).sum();
    let busy: Duration = timings.iter().map(|timing| timing.elapsed).sum();
    let hits = after.hits.saturating_sub(before.hits) as f64;
    let reads = after.reads.saturating_sub(before.reads) as f64;
    Ok(Report {
        workload: args.workload,
        policy: after.policy,
        pages: args.pages,
        frames,
        backends: args.backends,
        seconds,
        operations,
        ns_per_op: busy.as_nanos() as f64 / operations as f64,
        ops_per_second: operations as f64 / seconds,
        hit_ratio: hits / (hits + reads),
    })
}
