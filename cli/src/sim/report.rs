//! Prints the results.

use pagepool_cli_support::output;
use pagepool_cli_support::output::{Failure, Table};
use pagepool_sim::trace::Totals;
use serde::Serialize;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Json,
}

/// The result of one policy at one size.
#[derive(Serialize)]
pub struct Row {
    pub policy: String,
    pub frames: u32,
    pub requests: u64,
    pub misses: u64,
}

pub fn print(format: Format, totals: Totals, rows: &[Row]) -> Result<(), Failure> {
    match format {
        Format::Table => output::print(&table(totals, rows)),
        Format::Csv => {
            let mut writer = csv::Writer::from_writer(Vec::new());
            rows.iter().try_for_each(|row| writer.serialize(row))?;
            output::write_bytes(&writer.into_inner()?).map(drop)
        }
        Format::Json => output::print_json(&rows),
    }
}

/// By size, and the best policy first.
fn table(totals: Totals, rows: &[Row]) -> String {
    let mut rows = Vec::from_iter(rows);
    rows.sort_by_key(|row| (row.frames, row.misses));
    let mut table = Table::new(["frames", "policy", "misses", "miss ratio"]);
    for row in rows {
        let ratio = format!("{:.2}%", 100.0 * row.misses as f64 / row.requests as f64);
        table.row([row.frames.to_string(), row.policy.clone(), row.misses.to_string(), ratio]);
    }
    format!("requests {}, pages {}\n\n{table}", totals.requests, totals.pages)
}
