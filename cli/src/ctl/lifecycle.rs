//! `ctl start`, `stop` and `restart`.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, thread};

use pagepool_admin::control;
use pagepool_admin::control::{StopMode, open_data_dir};
use pagepool_cli_support::{args, output};
use pagepool_engine::cluster::LockFile;
use pagepool_server as daemon;
use pagepool_server::{LOG_FILE, Override};

use super::{Outcome, failure, succeed, warn};

/// How long a daemon that has stopped serving gets to hand back its memory and exit.
const EXIT_TIMEOUT: Duration = Duration::from_secs(5);

/// How long its parent then gets to collect it. In a container that may never happen.
const COLLECTION_TIMEOUT: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub struct StartArgs {
    /// Size of the pool in frames, in place of shared_buffers
    #[arg(short = 'B', long, value_name = "FRAMES")]
    frames: Option<u64>,
    /// A setting, which wins over pagepool.toml
    #[arg(short = 'c', value_name = "NAME=VALUE", value_parser = args::setting)]
    settings: Vec<Override>,
    /// Adopt a killed daemon's segment although pagepool.lock was touched since, as by chmod
    #[arg(long)]
    adopt: bool,
}

impl StartArgs {
    fn overrides(&self) -> Vec<Override> {
        let frames = self.frames.map(daemon::frames_override);
        self.settings.iter().cloned().chain(frames).collect()
    }
}

#[derive(clap::Args)]
pub struct StopArgs {
    /// How to treat clients and dirty pages
    #[arg(short, long, default_value = "fast", ignore_case = true)]
    mode: Mode,
    /// Stop waiting after this long; the stop itself goes on
    #[arg(short, long, value_name = "SECONDS", default_value = "60", value_parser = args::seconds)]
    timeout: Duration,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Mode {
    /// Admit no new client, wait for the others to leave, then write every dirty page
    #[value(alias = "s")]
    Smart,
    /// End the daemon's workers and write every dirty page
    #[value(alias = "f")]
    Fast,
    /// Write nothing; the next start recovers a named segment
    #[value(alias = "i")]
    Immediate,
}

/// The settings in `args` win over `earlier` ones.
pub fn start(dir: &Path, args: &StartArgs, earlier: Vec<Override>) -> Outcome {
    let overrides = [earlier, args.overrides()].concat();
    // For the daemon, which inherits it.
    output::init_logging();
    let started = daemon::start_detached(dir, &overrides, args.adopt).map_err(failure)?;
    started.warnings.iter().for_each(|warning| warn(warning));
    let log = dir.join(LOG_FILE);
    succeed(&format!("daemon started (pid {}), logging to {}", started.pid, log.display()))
}

pub fn stop(dir: &Path, args: &StopArgs) -> Outcome {
    let mode = match args.mode {
        Mode::Smart => StopMode::Smart,
        Mode::Fast => StopMode::Fast,
        Mode::Immediate => StopMode::Immediate,
    };
    let state =
        match open_data_dir(dir).and_then(|dir| control::request_stop(&dir, mode, args.timeout)) {
            Ok(pid) => {
                wait_until_gone(pid);
                "daemon stopped".to_owned()
            }
            Err(pagepool::Error::NotRunning { .. }) => not_running(dir),
            Err(error) => return Err(error.into()),
        };
    succeed(&with_recovery_note(state, dir))
}

pub fn restart(dir: &Path, start_args: &StartArgs, stop_args: &StopArgs) -> Outcome {
    let earlier = daemon::remembered_overrides(dir)?;
    let overrides = [earlier.clone(), start_args.overrides()].concat();
    // A mistake in the settings must not cost a running daemon.
    daemon::check_settings(dir, &overrides).map_err(failure)?;
    // Shared backends wait for the new daemon meanwhile, and do not fail or start one themselves.
    let lock_file = open_data_dir(dir).and_then(|dir| LockFile::open(&dir));
    let _restarting = lock_file.and_then(|lock_file| lock_file.announce_restart());
    stop(dir, stop_args)?;
    start(dir, start_args, earlier)
}

pub fn not_running(dir: &Path) -> String {
    format!("no daemon is running in {}", dir.display())
}

/// Adds to `state` that a segment is left, if one is.
pub fn with_recovery_note(mut state: String, dir: &Path) -> String {
    if open_data_dir(dir).is_ok_and(|dir| daemon::has_leftover_segment(&dir)) {
        state += "; a segment with any unwritten pages is left, and the next start recovers it";
    }
    state
}

/// The daemon answers a stop just before it exits.
fn wait_until_gone(pid: u32) {
    let mut deadline = Instant::now() + EXIT_TIMEOUT;
    while let Ok(stat) = fs::read_to_string(format!("/proc/{pid}/stat")) {
        let now = Instant::now();
        if now >= deadline {
            break;
        }
        if stat.contains(") Z ") {
            deadline = deadline.min(now + COLLECTION_TIMEOUT);
        }
        thread::sleep(Duration::from_millis(1));
    }
}
