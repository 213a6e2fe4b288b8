//! `ctl advise`: what other sizes and policies would make of the live workload.

mod predict;
mod report;
mod sample;

use std::path::Path;
use std::time::Duration;

use pagepool::CacheStats;
use pagepool_admin::Statistics;
use pagepool_cli_support::output::Failure;
use pagepool_cli_support::{args, output};
use pagepool_engine::cluster::{Cluster, Policy};
use report::Advice;
use serde::Serialize;

#[derive(clap::Args)]
pub struct Args {
    /// How long to sample; it ends sooner once a pool has given two million accesses
    #[arg(long, value_name = "S", default_value = "10", value_parser = args::seconds)]
    seconds: Duration,
    /// The policies to try beside each pool's own [default: all that evict]
    #[arg(long, value_name = "P", value_delimiter = ',')]
    policy: Vec<String>,
    /// Simulate this share of the pages, as 1% or 0.01 [default: what scales a pool to 16,384 frames]
    #[arg(long, value_name = "SHARE", value_parser = args::share)]
    sample: Option<f64>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    seconds: f64,
    dropped: u64,
    pools: Vec<Advice>,
    caches: Vec<CacheStats>,
}

pub fn run(dir: &Path, args: &Args) -> Result<(), Failure> {
    let cluster = Cluster::connect(dir)?;
    let policies = cluster.policies()?;
    let candidates: Vec<Policy> = if args.policy.is_empty() {
        policies.all().iter().copied().filter(|policy| policy.evicts()).collect()
    } else {
        let named =
            args.policy.iter().map(|name| policies.named(name.trim()).map_err(Failure::usage));
        named.collect::<Result<_, _>>()?
    };
    let (samples, taken, dropped) = sample::take(&cluster, args.seconds, args.sample)?;
    let (seconds, caches) = (taken.as_secs_f64(), cluster.caches());
    let mut report = Report { seconds, dropped, pools: Vec::new(), caches };
    let spare = samples.first().map_or(0, |default| default.pool.nbuffers / 2);
    for sample in samples {
        let own = policies.named(&sample.pool.policy)?;
        let predictions = predict::predictions(&sample, own, &candidates)?;
        report.pools.push(Advice::new(&sample, predictions, cluster.geometry(), spare));
    }
    if args.json {
        return output::print_json(&report);
    }
    let page_size = cluster.geometry().page_size;
    let pools =
        String::from_iter(report.pools.iter().map(|pool| format!("\n{}", pool.text(page_size))));
    let caches = String::from_iter(report.caches.iter().map(report::cache_text));
    output::print(&format!("sampled {seconds:.1} s, dropped {dropped} records\n{pools}{caches}"))
}
