//! `pagepool bench start`: what a daemon with default settings costs when nobody uses it.

use std::thread;
use std::time::{Duration, Instant};

use pagepool_admin as admin;
use pagepool_admin::Statistics;
use pagepool_cli_support::output;
use pagepool_cli_support::output::Failure;
use pagepool_daemon::Daemon;
use serde::Serialize;

use super::Args;

/// One page in this many is dirty at the checkpoint.
const DIRTY_SHARE: u32 = 32;
/// Long enough for the writer to reach its longest pause.
const SETTLING: Duration = Duration::from_secs(2);

#[derive(Serialize)]
struct Report {
    frames: u32,
    start_seconds: f64,
    checkpoint_seconds: f64,
    segment_bytes: u64,
    frame_bytes: u64,
    /// Of one core, by the postmaster and its children together.
    idle_cpu_percent: f64,
}

fn cpu_time(pids: &[u32]) -> Result<Duration, Failure> {
    let nanoseconds = |pid: &u32| -> Result<u64, Failure> {
        let counts = std::fs::read_to_string(format!("/proc/{pid}/schedstat"))?;
        Ok(counts.split(' ').next().unwrap_or_default().parse()?)
    };
    pids.iter().map(nanoseconds).sum::<Result<_, _>>().map(Duration::from_nanos)
}

fn measure(args: &Args) -> Result<Report, Failure> {
    let (frames, started) = (args.pool.frames.unwrap_or(args.pages()), Instant::now());
    let settings = args.pool.policy.into_iter().flat_map(|policy| policy.settings());
    let daemon = settings
        .fold(Daemon::temporary().frames(frames), |builder, (name, value)| builder.set(name, value))
        .start()?;
    let start_seconds = started.elapsed().as_secs_f64();
    let backend = daemon.connect()?;
    let cluster = admin::cluster(&backend);

    thread::sleep(SETTLING);
    let children = cluster.backends().into_iter().filter(|backend| !backend.kind.is_client());
    let pids = Vec::from_iter(children.map(|child| child.pid).chain([daemon.pid()]));
    let before = cpu_time(&pids)?;
    // A whole number of the daemon's ticks.
    let idle = Duration::from_secs(args.duration().as_secs().max(2));
    thread::sleep(idle);
    let idle_cpu_percent = 100.0 * (cpu_time(&pids)? - before).div_duration_f64(idle);

    let relation = backend.create("bench")?;
    relation.extend(frames.div_ceil(DIRTY_SHARE))?;
    (0..relation.blocks()?)
        .try_for_each(|block| relation.exclusive(block)?.update(|page| page.fill(1)))?;
    let started = Instant::now();
    backend.checkpoint()?;
    Ok(Report {
        frames,
        start_seconds,
        checkpoint_seconds: started.elapsed().as_secs_f64(),
        segment_bytes: nix::sys::stat::fstat(cluster.segment_fd())?.st_size as u64,
        frame_bytes: u64::from(frames) * backend.page_size() as u64,
        idle_cpu_percent,
    })
}

pub fn run(args: &Args) -> Result<(), Failure> {
    let report = measure(args)?;
    if args.json {
        return output::print_json(&report);
    }
    output::print(&format!(
        "{} frames\n{:.3} s to start\n{:.3} s to checkpoint one page in {DIRTY_SHARE}\n{:.2}% of memory beyond the frames\n{:.3}% of a core when idle",
        report.frames,
        report.start_seconds,
        report.checkpoint_seconds,
        100.0 * (report.segment_bytes as f64 / report.frame_bytes as f64 - 1.0),
        report.idle_cpu_percent,
    ))
}
