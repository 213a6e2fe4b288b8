//! `pagepool replay`: runs a test case in forked backends, one operation at a time.

mod dealer;
mod html;
pub mod parse;
mod report;
mod worker;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use dealer::Dealer;
use html::Film;
use pagepool_cli_support::args::PoolArgs;
use pagepool_cli_support::backends::{Host, Needs, Scratch};
use pagepool_cli_support::output::Failure;
use pagepool_cli_support::{args, output};
use parse::{Case, LineError};
use report::{Report, Totals};

pub use worker::ROLE;

const RELATION: &str = "movies";
const DEFAULT_FRAMES: u32 = 16;

#[derive(clap::Args)]
#[command(mut_arg("frames", |arg| arg.help("Frames in the pool [default: 16]")))]
pub struct Args {
    /// The test case: operations such as read_pin_block(3); - for standard input
    file: PathBuf,
    #[command(flatten)]
    pool: PoolArgs,
    /// Blocks in the relation
    #[arg(long, value_name = "N", default_value_t = 43, value_parser = args::page_count())]
    blocks: u32,
    /// First read blocks 0 to frames-1, twice and silently
    #[arg(long)]
    warm: bool,
    /// Forked backends that take the reads and writes in turn
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = args::backend_count())]
    backends: u32,
    /// How to print the result
    #[arg(long, default_value = "table", ignore_case = true)]
    format: Format,
    /// Print one JSON document, whatever the format
    #[arg(long)]
    json: bool,
    /// Also write a page that steps through the case and shows why each frame was skipped or taken
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// Each operation's frame, hit or miss and evicted block, then totals
    Table,
    /// The notices of PostgreSQL's test_bufmgr extension
    Notice,
}

pub fn run(dir: Option<&Path>, args: &Args) -> Result<(), Failure> {
    output::ensure_apart(&args.file, args.html.as_deref())?;
    let file = args.file.display();
    let bytes = read(&args.file).map_err(|error| format!("could not read {file}: {error}"))?;
    let case = parse::parse(&bytes);
    if case == Case::default() {
        tracing::warn!("the test case holds no operations");
    }
    let report = replay(dir, args, case)?;
    if args.json {
        output::print_json(&report)?;
    } else if report.error.is_none() || !report.steps.is_empty() {
        output::print(&match args.format {
            Format::Table => report.table(),
            Format::Notice => report.notices(&args.file),
        })?;
    }
    match report.error {
        Some(LineError { line, message }) => Err(format!("{file}:{line}: {message}").into()),
        None => Ok(()),
    }
}

/// Reads at most one byte past the limit, which is enough for the parser to refuse.
fn read(file: &Path) -> io::Result<Vec<u8>> {
    let source: Box<dyn Read> =
        if file == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(file)?) };
    let mut bytes = Vec::new();
    source.take(parse::MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn replay(dir: Option<&Path>, args: &Args, case: Case) -> Result<Report, Failure> {
    let needs = Needs {
        role: ROLE,
        default_frames: DEFAULT_FRAMES,
        backends: args.backends,
        // A page that the background writer holds is pinned, and would be passed over by chance.
        settings: &[("trickle_write_batch_size", "0")],
    };
    let host = Host::open(dir, args.pool, &needs)?;
    let (pool, frames) = (host.pool()?, host.frames()?);
    if args.html.is_some() {
        html::ensure_fits(frames, case.steps.len())?;
    }
    if pool.reads > 0 {
        tracing::warn!("this daemon's pool has been used, so frames may differ from a fresh one's");
    }
    let scratch = Scratch::sparse(&host, RELATION, args.blocks)?;
    let mut crew = host.fork(args.backends, |_| scratch.name())?;
    crew.gather::<()>()?;
    let mut dealer = Dealer::new(crew, args.backends, args.blocks);
    if args.warm {
        dealer.warm(frames)?;
    }

    let film = args.html.as_ref().map(|_| Film::start(host.backend(), scratch.relation()));
    let mut film = film.transpose()?;
    let mut steps = Vec::new();
    let mut error = case.error;
    for step in case.steps {
        let outcome = dealer.deal(step);
        film.iter_mut().try_for_each(|film| film.record(step, outcome.as_ref().ok()))?;
        match outcome {
            Ok(event) => steps.push(event),
            Err(failure) => {
                let (line, message) = (step.line, failure.message().to_owned());
                error = Some(LineError { line, message });
                break;
            }
        }
    }
    let report = Report {
        policy: pool.policy,
        frames,
        blocks: args.blocks,
        warm: args.warm,
        totals: Totals::of(&steps),
        steps,
        error,
    };
    if let Some((film, file)) = film.zip(args.html.as_ref()) {
        output::write_file(file, &film.page(&args.file, &report)?)?;
    }
    Ok(report)
}
