//! The timed loops: forks the backends, starts them together and reports their speed.

use std::path::Path;
use std::time::{Duration, Instant};

use pagepool_cli_support::backends::{Host, Needs, Scratch};
use pagepool_cli_support::output;
use pagepool_cli_support::output::Failure;
use serde::Serialize;

use super::workload::{Job, Target, Timing};
use super::{Args, Workload};

/// How much smaller than the relation the pool is by default, where it is to miss.
const MISS_RATIO: u32 = 16;
const THROWAWAY_PAGE_SIZE: u64 = 8192;

#[derive(Serialize)]
pub(super) struct Report {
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
    pub(super) evictions: u64,
    /// Evictions that had to write the page first.
    pub(super) dirty_evictions: u64,
}

pub fn run(dir: Option<&Path>, args: &Args) -> Result<(), Failure> {
    let report = measure(dir, args, &[])?;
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

fn pages_in(file: &Path) -> Result<u32, Failure> {
    let bytes = file
        .metadata()
        .map_err(|error| format!("could not examine {}: {error}", file.display()))?
        .len();
    match u32::try_from(bytes.div_ceil(THROWAWAY_PAGE_SIZE)) {
        Ok(pages @ 1..) => Ok(pages),
        _ => {
            Err(format!("{} is empty, or has more pages than a relation can", file.display())
                .into())
        }
    }
}

pub(super) fn measure(
    dir: Option<&Path>,
    args: &Args,
    settings: &'static [(&str, &str)],
) -> Result<Report, Failure> {
    let (pages, backends) =
        (args.file.as_deref().map_or(Ok(args.pages()), pages_in)?, args.backends());
    // Each backend holds a page at a time, and none may find every frame pinned.
    let default_frames =
        backends.max(if args.outgrows_pool() { pages / MISS_RATIO } else { pages });
    let host = Host::open(
        dir,
        args.pool,
        &Needs { role: super::workload::ROLE, default_frames, backends, settings },
    )?;
    let frames = host.frames()?;
    if frames < pages && !args.outgrows_pool() {
        tracing::warn!("{pages} pages do not fit in {frames} frames, so this measures misses too");
    }
    let make = if args.only_reads() { Scratch::sparse } else { Scratch::create };
    let scratch = make(&host, "bench", if args.file.is_some() { 0 } else { pages })?;
    let file = args.file.as_deref().map(std::path::absolute).transpose()?;
    let mut crew = host.fork(backends, |index| Job {
        workload: args.workload,
        target: file.clone().map_or_else(|| Target::Name(scratch.name().to_owned()), Target::File),
        duration: args.duration(),
        seed: index.into(),
        is_dependent: args.dependent,
        is_optimistic: args.optimistic,
        fills_page: args.whole_page,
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
        pages,
        frames,
        backends,
        seconds,
        operations,
        ns_per_op: busy.as_nanos() as f64 / operations as f64,
        ops_per_second: operations as f64 / seconds,
        hit_ratio: hits / (hits + reads),
        evictions: after.evictions - before.evictions,
        dirty_evictions: after.dirty_evictions - before.dirty_evictions,
    })
}
