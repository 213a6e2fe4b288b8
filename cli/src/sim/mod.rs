//! `pagepool sim`: the misses of many policies and sizes on one trace.

mod batch;
mod live;
mod plot;
mod report;
mod size;
mod source;

use std::path::{Path, PathBuf};

use clap::builder::{PathBufValueParser, TypedValueParser};
use pagepool_cli_support::args::PoolArgs;
use pagepool_cli_support::output;
use pagepool_cli_support::output::Failure;
use pagepool_cli_support::policies::Chosen;
use pagepool_sim::trace::Totals;
use report::{Format, Row};
use size::Size;
use source::{Source, TraceArgs};

pub use live::ROLE;

/// Sizes in one command.
const MAX_SIZES: usize = 1000;

#[derive(clap::Args)]
pub struct Args {
    /// The trace, plain or compressed with gzip or zstd; - is standard input
    trace: PathBuf,
    /// Policies; belady is the optimum, and all is every one [default: all but belady]
    #[arg(long, value_name = "P", value_delimiter = ',', value_parser = wanted)]
    policy: Vec<Wanted>,
    /// Pool sizes: frames (4096), bytes (64MB) or a share of the trace's pages [default: 1%,10%,30%; ten sizes for --plot]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = Size::parse)]
    frames: Vec<Size>,
    /// The size of a frame, for pool sizes in bytes
    #[arg(long, value_name = "SIZE", default_value = "8kB", value_parser = size::page_size)]
    page_size: u64,
    /// Send the trace through a daemon and a forked backend
    #[arg(long)]
    live: bool,
    /// Also draw the miss-ratio curves into this file
    #[arg(long, value_name = "FILE.svg", value_parser = PathBufValueParser::new().try_map(plot::file))]
    plot: Option<PathBuf>,
    /// How to print the results
    #[arg(long, default_value = "table", ignore_case = true, conflicts_with_all = ["json", "csv"])]
    format: Format,
    /// The same as --format json
    #[arg(long, conflicts_with = "csv")]
    json: bool,
    /// The same as --format csv
    #[arg(long)]
    csv: bool,
    #[command(flatten)]
    input: TraceArgs,
}

#[derive(Clone, Copy, PartialEq)]
enum Choice {
    Pool(Chosen),
    Belady,
}

#[derive(Clone, Copy, PartialEq)]
enum Wanted {
    All,
    One(Choice),
}

struct Run {
    choice: Choice,
    frames: u32,
}

fn wanted(name: &str) -> Result<Wanted, String> {
    match name.trim().to_ascii_lowercase().as_str() {
        "all" => Ok(Wanted::All),
        "belady" => Ok(Wanted::One(Choice::Belady)),
        _ => match Chosen::parse(name.trim()) {
            Ok(policy) => Ok(Wanted::One(Choice::Pool(policy))),
            Err(names) => Err(format!("{names}, belady, or all")),
        },
    }
}

pub fn run(dir: Option<&Path>, args: &Args) -> Result<(), Failure> {
    if args.frames.len() > MAX_SIZES {
        return Err(Failure::usage(format!("give --frames at most {MAX_SIZES} sizes")));
    }
    if args.live && args.policy.contains(&Wanted::One(Choice::Belady)) {
        return Err(Failure::usage(
            "belady needs the future, so no pool runs it; leave out --live",
        ));
    }
    output::ensure_apart(&args.trace, args.plot.as_deref())?;
    let (totals, rows) = if args.live { run_live(dir, args)? } else { simulate(args)? };
    let format = match (args.json, args.csv) {
        (true, _) => Format::Json,
        (_, true) => Format::Csv,
        _ => args.format,
    };
    report::print(format, totals, &rows)?;
    args.plot.as_deref().map_or(Ok(()), |file| {
        let name = args.trace.file_name().unwrap_or_default().to_string_lossy();
        let title = format!("{name}: {} requests, {} pages", totals.requests, totals.pages);
        output::write_file(file, &plot::svg(&title, &rows)?)
    })
}

fn simulate(args: &Args) -> Result<(Totals, Vec<Row>), Failure> {
    let needs_pages = args.sizes().iter().any(Size::needs_pages);
    let mut source = Source::open(&args.trace, &args.input, needs_pages)?;
    let pages = if needs_pages { source.read(|_, _| Ok(()))?.pages } else { 0 };
    let runs = args.runs(pages)?;
    let (totals, misses) = batch::simulate(&mut source, &runs)?;
    let rows = runs.iter().zip(misses).map(|(run, misses)| {
        let policy = match run.choice {
            Choice::Pool(policy) => policy.name(),
            Choice::Belady => "belady",
        };
        Row { policy: policy.to_owned(), frames: run.frames, requests: totals.requests, misses }
    });
    Ok((totals, rows.collect()))
}

/// One run after another, since only a process with one thread may fork a daemon.
fn run_live(dir: Option<&Path>, args: &Args) -> Result<(Totals, Vec<Row>), Failure> {
    let mut source = Source::open(&args.trace, &args.input, true)?;
    let (totals, real_blocks) = live::survey(&mut source)?;
    let pool = |run: Run| match run.choice {
        // A daemon at -D supplies whatever the user left out.
        Choice::Pool(policy) => Some(PoolArgs {
            policy: (dir.is_none() || !args.policy.is_empty()).then_some(policy),
            frames: (dir.is_none() || !args.frames.is_empty()).then_some(run.frames),
        }),
        Choice::Belady => None,
    };
    let pools = args.runs(totals.pages)?.into_iter().filter_map(pool);
    let pools = distinct(pools.map(|pool| (pool.policy, pool.frames)));
    if dir.is_some() && pools.len() > 1 {
        return Err(Failure::usage("a running daemon has one policy and one size; leave out -D"));
    }
    let rows = pools.into_iter().map(|(policy, frames)| {
        live::run(dir, PoolArgs { policy, frames }, &mut source, totals, real_blocks)
    });
    Ok((totals, rows.collect::<Result<_, _>>()?))
}

impl Args {
    fn sizes(&self) -> &[Size] {
        match (&self.frames[..], &self.plot) {
            ([], None) => &Size::DEFAULTS,
            ([], Some(_)) => &Size::FOR_CURVES,
            (given, _) => given,
        }
    }

    /// Each policy at each size, in the order given and without repeats.
    fn runs(&self, pages: u32) -> Result<Vec<Run>, Failure> {
        let builtins = || Chosen::builtins().map(Choice::Pool);
        let mut choices = distinct(self.policy.iter().flat_map(|&wanted| match wanted {
            Wanted::All => builtins().chain([Choice::Belady]).collect(),
            Wanted::One(choice) => vec![choice],
        }));
        if choices.is_empty() {
            choices.extend(builtins());
        }
        let sizes = self.sizes().iter().map(|size| size.frames(self.page_size, pages));
        let sizes = distinct(sizes.collect::<Result<Vec<_>, _>>()?);
        let runs = |choice| sizes.iter().map(move |&frames| Run { choice, frames });
        Ok(choices.into_iter().flat_map(runs).collect())
    }
}

fn distinct<T: PartialEq>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut kept = Vec::new();
    for item in items {
        if !kept.contains(&item) {
            kept.push(item);
        }
    }
    kept
}
