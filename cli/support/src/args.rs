//! Flags and value parsers that several subcommands share.

use std::time::Duration;

use clap::builder::RangedI64ValueParser;

use crate::policies::Chosen;

/// The most backends that one command forks.
const MAX_BACKENDS: i64 = 256;
/// The most pages in a relation that a command makes for itself: 128 GB of 8 kB pages.
const MAX_PAGES: i64 = 1 << 24;
/// The longest timed run: a day.
const MAX_SECONDS: f64 = 86_400.0;

/// The pool that a command wants. With `-D` the running daemon must already match.
#[derive(clap::Args, Clone, Copy, Default)]
pub struct PoolArgs {
    /// Replacement policy, or the path of a library that has one [default: yaclock]
    #[arg(long, value_name = "P", value_parser = Chosen::parse)]
    pub policy: Option<Chosen>,
    /// Frames in the pool
    #[arg(long, value_name = "N", value_parser = page_count())]
    pub frames: Option<u32>,
}

pub fn backend_count() -> RangedI64ValueParser<u32> {
    RangedI64ValueParser::new().range(1..=MAX_BACKENDS)
}

pub fn page_count() -> RangedI64ValueParser<u32> {
    RangedI64ValueParser::new().range(1..=MAX_PAGES)
}

pub fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok();
    seconds
        .filter(|seconds| (0.001..=MAX_SECONDS).contains(seconds))
        .map(Duration::from_secs_f64)
        .ok_or_else(|| format!("give a number of seconds from 0.001 to {MAX_SECONDS}"))
}

/// A share of all pages, as `1%` or `0.01`.
pub fn share(text: &str) -> Result<f64, &'static str> {
    let (number, scale) =
        text.trim().strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let share = number.trim().parse::<f64>().ok().map(|number| number / scale);
    share
        .filter(|share| (1e-6..=1.0).contains(share))
        .ok_or("give a share from 0.0001% to 100%, as 1% or 0.01")
}

pub fn setting(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write it as NAME=VALUE")?;
    Ok((name.trim().to_owned(), value.trim().to_owned()))
}
