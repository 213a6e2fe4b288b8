//! `pagepool bench trickle`: how many misses the trickle writer spares a write.

use pagepool_cli_support::output;
use pagepool_cli_support::output::Failure;
use serde::Serialize;

use super::{Args, throughput};

/// Shares of the evictions that had to write the page first.
#[derive(Serialize)]
struct Report {
    without_writer: f64,
    with_writer: f64,
}

pub fn run(args: &Args) -> Result<(), Failure> {
    let share = |settings| {
        let report = throughput::measure(None, args, settings)?;
        Ok::<_, Failure>(report.dirty_evictions as f64 / report.evictions.max(1) as f64)
    };
    let report = Report {
        without_writer: share(&[("trickle_write_batch_size", "0")])?,
        with_writer: share(&[])?,
    };
    if args.json {
        return output::print_json(&report);
    }
    output::print(&format!(
        "evictions that had to write first: {:.1}% without the trickle writer, {:.1}% with it",
        report.without_writer * 100.0,
        report.with_writer * 100.0
    ))
}
