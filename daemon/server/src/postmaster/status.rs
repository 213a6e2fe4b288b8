//! The answer to `ctl status`.

use pagepool_admin::Statistics;
use pagepool_admin::control::{BackendStatus, Status};

use super::Postmaster;

pub fn status(postmaster: &Postmaster) -> Status {
    let Postmaster { segment, background, workers, stop, settings, dir, started, .. } = postmaster;
    let cluster = &segment.cluster;
    cluster.reap_dead();
    let of_workers = workers.all.iter().filter_map(|worker| worker.problem());
    let problems: Vec<_> = background.problems().chain(of_workers).collect();
    let state = match stop {
        Some(_) => "stopping",
        None if problems.is_empty() => "running",
        None => "degraded",
    };
    let mut settings = settings.shown();
    // They differ while a change is under way, or after one has failed.
    settings.insert("buffer_pool_algorithm".to_owned(), segment.policy());
    let backends = cluster.backends().into_iter().map(|backend| BackendStatus {
        slot: backend.slot,
        pid: backend.pid,
        kind: backend.kind.to_string(),
        pins: backend.pins,
    });
    Status {
        state: state.to_owned(),
        pid: std::process::id(),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        data_dir: dir.path().display().to_string(),
        uptime_seconds: started.elapsed().as_secs(),
        problems,
        segment_name: segment.name.clone(),
        segment_bytes: segment.bytes,
        frames: cluster.geometry().frames,
        settings,
        backends: backends.collect(),
        workers: workers.all.iter().map(|worker| worker.status()).collect(),
    }
}
