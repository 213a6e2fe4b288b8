//! `ctl`: administers the daemon of a data directory.

mod backup;
mod lifecycle;
mod offline;
mod relations;
mod report;
mod segments;
mod settings;
mod spawn;
mod sql;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use pagepool_admin::control;
use pagepool_admin::control::{Request, Response, open_data_dir};
use pagepool_cli_support::output::{Failure, printable};
use pagepool_cli_support::{args, output};
use pagepool_server::{Override, WORK_TIMEOUT};

use crate::help::Help;
use crate::observe::{advise, metrics, top, trace};

type Outcome = Result<ExitCode, Failure>;

/// Administer a pagepool daemon
#[derive(Parser)]
#[command(name = "ctl", version)]
pub struct Ctl {
    /// Data directory [default: $PAGEPOOL_DATA, else pagepool under the XDG data home]
    #[arg(short = 'D', long, value_name = "DIR", global = true)]
    data_dir: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start the daemon, and return when it is ready
    Start(lifecycle::StartArgs),
    /// Stop the daemon, and return when it is gone
    Stop(lifecycle::StopArgs),
    /// Stop the daemon and start it again, keeping the -B and -c settings that are not given anew
    Restart {
        #[command(flatten)]
        start: lifecycle::StartArgs,
        #[command(flatten)]
        stop: lifecycle::StopArgs,
    },
    /// Make the daemon read pagepool.toml again
    Reload,
    /// Write settings into pagepool.toml, and apply them to a running daemon
    Set {
        #[arg(value_name = "NAME=VALUE", required = true, value_parser = args::setting)]
        settings: Vec<Override>,
    },
    /// Show the daemon and its backends; exit 0 if running, 3 if not, 4 with no data directory
    Status(Format),
    /// Show the counters of each pool
    Stats(Format),
    /// Watch the pools, relations, backends and frames, live
    Top(top::Args),
    /// Print the counters for Prometheus, or serve them on a loopback port
    Metrics(metrics::Args),
    /// Record the backends' page accesses, for pagepool sim
    Trace(trace::Args),
    /// Sample the workload, and say what other sizes and policies would give
    Advise(advise::Args),
    /// Write every dirty page and wait for the disk
    Checkpoint,
    /// Verify the segment's invariants; exit 1 and list them if any is broken
    Check,
    /// Copy the data directory while others write; ctl start -D DIR opens the copy
    Backup {
        /// Where to put it: a new or an empty directory
        #[arg(value_name = "DIR")]
        target: PathBuf,
    },
    /// With the daemon stopped, check the files or a backup; exit 1 if any is damaged or missing
    Verify,
    /// Give up the commits that cannot be recovered, and keep the others, so that the daemon can start
    DiscardLog,
    /// Let checkpoints succeed again after a failed sync or a change from outside, accepting a loss
    ClearError {
        /// The relation's name or absolute path, as the error gave it
        relation: String,
    },
    /// List this user's segments in /dev/shm, or remove those whose data directory is gone
    Segments(segments::SegmentsArgs),
    /// Load a relation's pages into its pool, as many as fit
    Prewarm(crate::relation::Target),
    /// Write a relation's pages back and free their frames
    Evict(crate::relation::Target),
    /// Have the daemon fork and supervise workers that run a command
    Spawn(spawn::SpawnArgs),
    /// Run admin SQL: manage pools and tables, and query their statistics
    Sql(sql::SqlArgs),
    #[command(flatten)]
    Help(Help),
}

#[derive(clap::Args)]
struct Format {
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

pub fn main(arguments: Vec<OsString>) -> ExitCode {
    output::finish(crate::help::parse_args(arguments).and_then(run))
}

fn run(ctl: Ctl) -> Outcome {
    let dir = &match ctl.command {
        // They need none, so they work without a home too.
        Command::Segments(_) | Command::Help(_) => PathBuf::new(),
        _ => ctl.data_dir.map_or_else(pagepool::default_data_dir, Ok)?,
    };
    let success = |()| ExitCode::SUCCESS;
    match ctl.command {
        Command::Start(args) => lifecycle::start(dir, &args, Vec::new()),
        Command::Stop(args) => lifecycle::stop(dir, &args),
        Command::Restart { start, stop } => lifecycle::restart(dir, &start, &stop),
        Command::Reload => settings::reload(dir),
        Command::Set { settings } => settings::set(dir, &settings),
        Command::Status(format) => report::status(dir, format.json),
        Command::Stats(format) => report::stats(dir, format.json),
        Command::Top(args) => top::run(dir, &args).map(success),
        Command::Metrics(args) => metrics::run(dir, &args).map(success),
        Command::Trace(args) => trace::run(dir, &args).map(success),
        Command::Advise(args) => advise::run(dir, &args).map(success),
        Command::Checkpoint => {
            perform(dir, &Request::Checkpoint)?;
            succeed("checkpoint complete")
        }
        Command::Check => report::check(dir),
        Command::Backup { target } => backup::backup(dir, &target),
        Command::Verify => offline::verify(dir),
        Command::DiscardLog => offline::discard_log(dir),
        Command::ClearError { relation } => relations::clear_error(dir, &relation),
        Command::Prewarm(target) => relations::prewarm(dir, &target),
        Command::Evict(target) => relations::evict(dir, &target),
        Command::Segments(args) => segments::segments(&args),
        Command::Spawn(args) => spawn::spawn(dir, &args),
        Command::Sql(args) => sql::sql(dir, args),
        Command::Help(help) => help.run::<Ctl>().map(success),
    }
}

/// Has the daemon carry out `request`, and returns the lines that it reports.
fn perform(dir: &Path, request: &Request) -> pagepool::Result<Vec<String>> {
    match control::call(&open_data_dir(dir)?, request, WORK_TIMEOUT)? {
        Response::Done(notes) => Ok(notes),
        other => Err(other.unexpected()),
    }
}

/// A bad setting on the command line is wrong usage.
fn failure(error: pagepool_daemon::Error) -> Failure {
    match error {
        pagepool_daemon::Error::Setting { .. } => Failure::usage(error),
        _ => Failure::new(error),
    }
}

fn say(line: &str) -> Result<(), Failure> {
    output::print(&printable(line))
}

fn succeed(line: &str) -> Outcome {
    say(line).map(|()| ExitCode::SUCCESS)
}

fn warn(line: &str) {
    output::note(&format!("warning: {line}"));
}
