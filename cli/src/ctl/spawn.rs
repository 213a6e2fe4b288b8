//! `ctl spawn`.

use std::ffi::OsString;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::process::ExitCode;

use pagepool_admin::control::{Launch, open_data_dir};
use pagepool_cli_support::output::Failure;
use pagepool_server as daemon;
use pagepool_server::Launched;

use super::{Outcome, say};

#[derive(clap::Args)]
pub struct SpawnArgs {
    /// How many workers; each finds its number, from 0, in PAGEPOOL_WORKER
    #[arg(short = 'n', long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=4096))]
    workers: u32,
    /// Lend them this command's input and output and wait; exit 1 if any fails
    #[arg(long)]
    wait: bool,
    /// Start a worker again when it fails, after a pause that grows
    #[arg(long)]
    restart: bool,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub fn spawn(dir: &Path, args: &SpawnArgs) -> Outcome {
    let dir = open_data_dir(dir)?;
    let program = daemon::command(&args.command)?;
    let (input, output, errors) = (io::stdin(), io::stdout(), io::stderr());
    let stdio = [input.as_fd(), output.as_fd(), errors.as_fd()];
    let lent = if args.wait { &stdio[..] } else { &[] };
    let mut workers = Vec::new();
    for index in 0..args.workers {
        let worker = Launch { index, restart: args.restart, program: program.clone() };
        workers.push(daemon::launch(&dir, worker, lent)?);
    }
    if args.wait {
        // They are not released, so interrupting this command ends them.
        return wait(workers);
    }
    workers.iter().for_each(Launched::release);
    for worker in &workers {
        say(&worker.pid.to_string())?;
    }
    Ok(ExitCode::SUCCESS)
}

fn wait(workers: Vec<Launched>) -> Outcome {
    let count = workers.len();
    let mut failed = Vec::new();
    for (index, worker) in workers.into_iter().enumerate() {
        let status = worker.wait()?;
        if !status.success() {
            failed.push((index, status));
        }
    }
    match failed.first() {
        None => Ok(ExitCode::SUCCESS),
        Some((index, status)) => Err(Failure::new(format!(
            "{} of {count} workers failed, among them worker {index} ({status})",
            failed.len()
        ))),
    }
}
