//! `ctl status`, `stats` and `check`.

use std::path::Path;
use std::process::ExitCode;

use pagepool_admin::control::{REPLY_TIMEOUT, Request, Response, Status, open_data_dir};
use pagepool_admin::{Statistics, control};
use pagepool_cli_support::output::{Failure, Table, print, print_json};
use pagepool_engine::cluster::Cluster;
use pagepool_text::rounded_size;

use super::lifecycle::{not_running, with_recovery_note};
use super::{Outcome, perform, say, succeed};

/// The exit codes of `pg_ctl status`.
const NOT_RUNNING: u8 = 3;
const NO_DATA_DIRECTORY: u8 = 4;

pub fn status(dir: &Path, json: bool) -> Outcome {
    if !dir.is_dir() {
        let line = format!("no data directory {}; ctl start creates it", dir.display());
        return absent(dir, json, &line, NO_DATA_DIRECTORY);
    }
    let opened =
        open_data_dir(dir).map_err(|error| Failure::with_code(NO_DATA_DIRECTORY, error))?;
    match control::call(&opened, &Request::Status, REPLY_TIMEOUT) {
        Ok(Response::Status(status)) if json => print_json(&status)?,
        Ok(Response::Status(status)) => print_status(&status)?,
        Ok(other) => return Err(other.unexpected().into()),
        Err(pagepool::Error::NotRunning { .. }) => {
            let line = with_recovery_note(not_running(dir), dir);
            return absent(dir, json, &line, NOT_RUNNING);
        }
        Err(error) => return Err(error.into()),
    }
    Ok(ExitCode::SUCCESS)
}

fn absent(dir: &Path, json: bool, line: &str, code: u8) -> Outcome {
    if json {
        print_json(&serde_json::json!({
            "state": "stopped",
            "pid": null,
            "data_dir": dir.display().to_string(),
            "backends": [],
        }))?;
    } else {
        say(line)?;
    }
    Ok(ExitCode::from(code))
}

fn print_status(status: &Status) -> Result<(), Failure> {
    let setting = |name: &str| status.settings.get(name).map_or("?", String::as_str);
    say(&format!(
        "daemon is {} in {} (pid {}, version {}, up {} s)",
        status.state, status.data_dir, status.pid, status.version, status.uptime_seconds
    ))?;
    for problem in &status.problems {
        say(&format!("problem: {problem}"))?;
    }
    let place = match &status.segment_name {
        Some(name) => format!("/dev/shm/{name}"),
        None => "a memfd".to_owned(),
    };
    say(&format!(
        "{} frames of {} under {}; segment of {} in {place}",
        status.frames,
        setting("page_size"),
        setting("buffer_pool_algorithm"),
        rounded_size(status.segment_bytes)
    ))?;

    let mut backends = Table::new(["slot", "pid", "kind", "pins"]);
    for it in &status.backends {
        let [slot, pid, pins] = [it.slot, it.pid, it.pins].map(|number| number.to_string());
        backends.row([&slot, &pid, &it.kind, &pins]);
    }
    print(&format!("\n{backends}"))?;
    if !status.workers.is_empty() {
        let mut workers = Table::new(["worker", "pid", "restarts", "program"]);
        for it in &status.workers {
            let pid = it.pid.map_or("-".to_owned(), |pid| pid.to_string());
            let [index, restarts] = [it.index, it.restarts].map(|number| number.to_string());
            workers.row([&index, &pid, &restarts, &it.program]);
        }
        print(&format!("\n{workers}"))?;
    }
    Ok(())
}

pub fn stats(dir: &Path, json: bool) -> Outcome {
    let stats = Cluster::connect(dir)?.stats();
    if json {
        print_json(&stats)?;
        return Ok(ExitCode::SUCCESS);
    }
    let columns = "pool policy nbuffers free dirty hits reads hit_ratio evictions writes";
    let mut table = Table::new(columns.split(' '));
    for pool in stats.pools {
        let hit_ratio = match pool.hits + pool.reads {
            0 => "-".to_owned(),
            accesses => format!("{:.1}%", 100.0 * pool.hits as f64 / accesses as f64),
        };
        table.row([
            pool.name,
            pool.policy,
            pool.nbuffers.to_string(),
            pool.free.to_string(),
            pool.dirty.to_string(),
            pool.hits.to_string(),
            pool.reads.to_string(),
            hit_ratio,
            pool.evictions.to_string(),
            pool.writes.to_string(),
        ]);
    }
    print(&table.to_string())?;
    if stats.log.written_bytes > 0 {
        super::say(&crate::observe::log_line(&stats.log))?;
    }
    Ok(ExitCode::SUCCESS)
}

pub fn check(dir: &Path) -> Outcome {
    let violations = perform(dir, &Request::Check)?;
    if violations.is_empty() {
        return succeed("every invariant holds");
    }
    violations.iter().try_for_each(|violation| say(violation))?;
    Ok(ExitCode::FAILURE)
}
