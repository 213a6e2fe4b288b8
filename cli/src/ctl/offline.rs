//! The commands of `ctl` that work on the files of a daemon that is not running.

use std::path::Path;
use std::process::ExitCode;

use pagepool_admin::control::open_data_dir;
use pagepool_cli_support::output::Failure;
use pagepool_engine::cluster::{DataDir, LockFile};
use pagepool_engine::storage;
use pagepool_engine::sys::file_lock::HeldLock;
use pagepool_server::has_leftover_segment;

use super::{Outcome, say, succeed};

const NEEDS_RECOVERY: &str =
    "the last daemon did not stop cleanly; run ctl start and ctl stop first";

/// Keeps a daemon from starting meanwhile.
fn take_over(dir: &Path) -> Result<(DataDir, HeldLock), Failure> {
    let dir = open_data_dir(dir)?;
    storage::backup::ensure_finished(&dir)?;
    let lock_file = LockFile::create(&dir)?;
    let lock = lock_file.try_lock_daemon()?.ok_or("the daemon is running; run ctl stop first")?;
    // In this order, since to take the directory from a segment gives up its pages.
    if has_leftover_segment(&dir)
        || !lock_file.token()?.map_or(Ok(true), |it| lock_file.try_take_from(it))?
    {
        return Err(NEEDS_RECOVERY.into());
    }
    Ok((dir, lock))
}

pub fn verify(dir: &Path) -> Outcome {
    let (dir, _lock) = take_over(dir)?;
    let files = storage::verify(&dir)?.ok_or(NEEDS_RECOVERY)?;
    let backup = storage::backup::verify(&dir)?;
    let mut problems = Vec::from_iter(files.iter().filter_map(|file| file.problem.clone()));
    problems.extend(backup.iter().flat_map(|(_, problems)| problems.clone()));
    problems.iter().try_for_each(|problem| say(problem))?;
    if let Some((count, problems)) = backup {
        say(&format!("a backup of {count} files, {} damaged or missing", problems.len()))?;
    }
    let files = Vec::from_iter(files.into_iter().filter(|file| file.problem.is_none()));
    for file in &files {
        for block in &file.damaged {
            say(&format!("block {block} of relation {:?} does not match its checksum", file.name))?;
        }
    }
    let pages: u64 = files.iter().map(|file| file.pages).sum();
    let damaged: usize = files.iter().map(|file| file.damaged.len()).sum();
    say(&format!("{} files with checksums, {pages} pages, {damaged} damaged", files.len()))?;
    Ok(if damaged == 0 && problems.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

pub fn discard_log(dir: &Path) -> Outcome {
    let (dir, _lock) = take_over(dir)?;
    let losses = storage::discard_log(&dir)?;
    losses.iter().try_for_each(|loss| say(loss))?;
    succeed(match losses.is_empty() {
        true => "the log was sound and has been applied; nothing was discarded",
        false => "log discarded, and all other commits recovered; the daemon can be started",
    })
}

/// `None` unless a start is refused because the file `name` does not look like the one in the log.
pub fn recover_anyway(dir: &Path, name: &str) -> Option<Outcome> {
    let (dir, _lock) = take_over(dir).ok()?;
    let outcome =
        storage::recover_anyway(&dir, name).map(|was_due| was_due.then_some(())).transpose()?;
    Some(
        outcome
            .map_err(Failure::from)
            .and_then(|()| succeed("the file has been given the log's commits")),
    )
}
