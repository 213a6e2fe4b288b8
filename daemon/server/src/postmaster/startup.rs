//! From a data directory to a postmaster that is ready to serve.

use std::time::Instant;

use nix::sys::resource::{Resource, getrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use pagepool_admin as admin;
use pagepool_admin::control;
use pagepool_admin::control::{REPLY_TIMEOUT, Request, SOCKET_FILE};
use pagepool_engine::cluster::{BackendKind, DataDir, LockFile};
use pagepool_engine::relations::Catalog;
use pagepool_engine::sys::file_lock::HeldLock;
use tracing::{info, warn};

use super::background::Background;
use super::listener::{self, Listener};
use super::maintenance::{Maintenance, Order};
use super::peers::Peers;
use super::sql::SqlServer;
use super::witnesses::{self, Witnesses};
use super::workers::Workers;
use super::{Plan, Postmaster};
use crate::children::{Task, WRITE_SIGNALS};
use crate::error::{Context, Error, Result};
use crate::files::{self, Durability, PID_FILE};
use crate::process;
use crate::segment::ServedSegment;
use crate::settings::{Settings, stored};

const MAX_PEERS: usize = 128;
const MIN_PEERS: usize = 4;

/// Descriptors set aside for the postmaster's own files and for forking.
const RESERVED_DESCRIPTORS: usize = 24;

/// How long a start waits for a client of an adopted segment, before it leaves the pools to a child.
const SETUP_PATIENCE: std::time::Duration = std::time::Duration::from_millis(100);

/// Takes over the data directory. What its user should know is logged and put in `warnings`.
/// `progress` hears of a recovery that takes long.
pub fn start_postmaster(
    plan: Plan,
    warnings: &mut Vec<String>,
    progress: &dyn Fn(String),
) -> Result<Postmaster> {
    let signals = take_over_signals().trying_to("set up signals")?;
    let (open_files, _) = getrlimit(Resource::RLIMIT_NOFILE).trying_to("read ulimit -n")?;
    let open_files = usize::try_from(open_files).unwrap_or(usize::MAX);
    let spare_descriptors = open_files.saturating_sub(RESERVED_DESCRIPTORS);
    let peer_limit = (spare_descriptors / 2).clamp(MIN_PEERS, MAX_PEERS);

    let dir = DataDir::open(&plan.dir)?;
    let settings = Settings::load(dir.path(), &plan.overrides, warnings)?;
    // Starting without it would load every relation into the wrong pool.
    Catalog::read(&dir)?;
    let lock_file = LockFile::create(&dir)?;
    let daemon_lock = lock_directory(&dir, &lock_file)?;
    let listener = Listener::bind(&dir, SOCKET_FILE)
        .trying_to(format!("create a socket in {}", dir.path().display()))?;
    let segment =
        ServedSegment::obtain(&dir, &lock_file, &settings, plan.force_adoption, warnings, progress)
            .inspect_err(|_| _ = listener::remove(&dir, SOCKET_FILE))?;

    let mut sql = SqlServer::default();
    sql.listen(&dir);

    if !segment.cluster.set_direct_io(settings.direct_io.0) {
        warnings.push(
            "the data directory's file system has no direct I/O; the kernel caches its files"
                .to_owned(),
        );
    }
    // Failing now would strand the segment, and the daemon can serve without any of these.
    let pid = std::process::id();
    let pid_file = dir.path().join(PID_FILE);
    let configured =
        admin::attach(&segment.cluster, BackendKind::Maintenance).and_then(|backend| {
            backend.set_lock_timeout(Some(SETUP_PATIENCE));
            settings.pools().apply(&backend)
        });
    let is_configured = configured.is_ok();
    let extras = [
        configured.map(|notices| warnings.extend(notices)).map_err(Error::from),
        files::replace(&pid_file, &format!("{pid}\n"), Durability::Cached),
        stored::remember_overrides(dir.path(), &plan.overrides),
    ];
    warnings.extend(extras.iter().flat_map(|it| it.as_ref().err()).map(Error::to_string));
    warnings.iter().for_each(|warning| warn!("{warning}"));
    info!(
        "ready: pid {pid}, {} frames of {}, {}",
        settings.geometry().frames,
        settings.page_size,
        settings.buffer_pool_algorithm
    );
    let mut postmaster = Postmaster {
        plan,
        settings,
        dir,
        lock_file,
        daemon_lock,
        segment,
        signals: Some(signals),
        listener: Some(listener),
        sql,
        peers: Peers::new(peer_limit),
        background: Background::default(),
        maintenance: Maintenance::default(),
        witnesses: Witnesses::default(),
        workers: Workers {
            all: Vec::new(),
            descriptor_limit: spare_descriptors
                .saturating_sub(peer_limit + witnesses::MAX_DESCRIPTORS),
        },
        stop: None,
        abandoned: false,
        started: Instant::now(),
        last_used: Instant::now(),
    };
    if !is_configured {
        postmaster.order(Order::new(
            Task::Configure(postmaster.settings.pools()),
            None,
            Vec::new(),
        ));
    }
    if postmaster.settings.autoprewarm.0
        && postmaster.dir.path().join(admin::ResidentSet::FILE).exists()
    {
        postmaster.order(Order::new(Task::Prewarm, None, Vec::new()));
    }
    Ok(postmaster)
}

fn take_over_signals() -> nix::Result<SignalFd> {
    use Signal::{SIGCHLD, SIGHUP, SIGINT, SIGTERM};
    let signals = SigSet::from_iter([SIGCHLD, SIGHUP, SIGINT, SIGTERM]);
    signals.thread_set_mask()?;
    process::reset_signal_handlers(&WRITE_SIGNALS);
    SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)
}

/// Of any number of racing starts, one gets the lock.
fn lock_directory(dir: &DataDir, lock_file: &LockFile) -> Result<HeldLock> {
    let deadline = Instant::now() + REPLY_TIMEOUT;
    while Instant::now() < deadline {
        match lock_file.try_lock_daemon()? {
            // The lock file may have been removed under a running daemon.
            Some(_) if control::is_answering(dir) => break,
            Some(lock) => return Ok(lock),
            // The holder may have been killed a moment ago, or be about to fail its own start.
            None => match control::call(dir, &Request::Status, REPLY_TIMEOUT) {
                Err(pagepool::Error::NotRunning { .. }) => {}
                _ => break,
            },
        }
    }
    let dir = dir.path().to_owned();
    Err(Error::AlreadyRunning { dir })
}
