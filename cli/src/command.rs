//! The command line of `pagepool`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use pagepool_bench as bench;
use pagepool_cli_support::output::Failure;
use pagepool_cli_support::{args, backends, output};
use pagepool_torture as torture;
use tracing::level_filters::LevelFilter;

use crate::help::Help;
use crate::{demo, policies, relation, replay, sim};

/// One page cache in shared memory for many processes. `ctl` administers its daemon.
#[derive(Parser)]
#[command(name = "pagepool", version)]
pub struct Cli {
    /// Data directory [default: $PAGEPOOL_DATA, else pagepool in the XDG data home; for replay,
    /// sim --live, bench, torture and demo, a throwaway daemon]
    // Not clap's `env`: the variable alone must never point a benchmark at a real daemon.
    #[arg(short = 'D', long, value_name = "DIR", global = true)]
    data_dir: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon in the foreground
    Serve(ServeArgs),
    /// Replace a relation's content with standard input
    Put(relation::PutArgs),
    /// Copy a relation to standard output
    Get(relation::Target),
    /// Delete a relation and its file; with a path, drop its pages and keep the file
    Drop(relation::Target),
    /// Give a relation another name, in place of any relation that has it
    Rename {
        /// The relation's name in the data directory
        old: String,
        /// The name that it gets
        new: String,
    },
    /// List the replacement policies; with -D, those of that daemon
    Policies {
        /// Print one JSON document
        #[arg(long)]
        json: bool,
    },
    /// Run a test case in forked backends and show what the policy does
    Replay(replay::Args),
    /// Count the misses of policies and pool sizes on a trace
    Sim(sim::Args),
    /// Measure the pool's speed in forked backends
    Bench(bench::Args),
    /// Kill and stop random processes under load, and verify that nothing is lost
    Torture(torture::Args),
    /// Have several backends work on a relation larger than the pool, and verify it
    Demo(demo::Args),
    #[command(flatten)]
    Help(Help),
    /// Play the role that another pagepool command sends on standard input
    #[command(hide = true)]
    Worker,
}

#[derive(clap::Args)]
struct ServeArgs {
    /// Frames in the pool, instead of shared_buffers
    #[arg(short = 'B', value_name = "FRAMES")]
    frames: Option<u64>,
    /// Override a setting of pagepool.toml
    #[arg(short = 'c', value_name = "NAME=VALUE", value_parser = args::setting)]
    settings: Vec<(String, String)>,
}

pub fn main(arguments: Vec<OsString>) -> ExitCode {
    let result = crate::help::parse_args(arguments).and_then(run);
    output::finish(result.map(|()| ExitCode::SUCCESS))
}

fn run(cli: Cli) -> Result<(), Failure> {
    match cli.command {
        Command::Serve(_) => output::init_logging(),
        // The daemon would warn of each backend that the benchmark kills.
        Command::Bench(ref args) if args.is_recovery() => {
            output::init_logging_from(LevelFilter::ERROR)
        }
        _ => output::init_logging_from(LevelFilter::WARN),
    }
    let explicit_dir = cli.data_dir.as_deref();
    let dir = || cli.data_dir.clone().map_or_else(pagepool::default_data_dir, Ok);
    let connect = || pagepool::connect(dir()?);
    match cli.command {
        Command::Serve(mut args) => {
            let frames = args.frames.map(pagepool_server::frames_override);
            args.settings.extend(frames);
            pagepool_daemon::serve(dir()?, &args.settings).map_err(|error| match error {
                pagepool_daemon::Error::Setting { .. } => Failure::usage(error),
                _ => Failure::new(error),
            })
        }
        Command::Put(args) => relation::put(&connect()?, &args),
        Command::Get(target) => relation::get(&connect()?, &target),
        Command::Drop(target) => Ok(target.drop_from(&connect()?)?),
        Command::Rename { old, new } => Ok(connect()?.rename(&old, &new)?),
        Command::Policies { json } => policies::list(explicit_dir, json),
        Command::Replay(args) => replay::run(explicit_dir, &args),
        Command::Sim(args) => sim::run(explicit_dir, &args),
        Command::Bench(args) => bench::run(explicit_dir, &args),
        Command::Torture(args) => torture::run(explicit_dir, &args),
        Command::Demo(args) => demo::run(explicit_dir, &args),
        Command::Help(help) => help.run::<Cli>(),
        Command::Worker => backends::worker_main(&dir()?, &roles()),
    }
}

/// All that a backend can be asked to do.
fn roles() -> Vec<backends::Role> {
    [&bench::ROLES[..], &[demo::ROLE, replay::ROLE, sim::ROLE, backends::KEEPER]].concat()
}
