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
    let lock_file = LockFile::create(&dir)?;
    let lock = lock_file.try_lock_daemon()?.ok_or("the daemon is running; run ctl stop first")?;
    let has_clients = lock_file
        .token()?
        .map_or(Ok(true), |it| lock_file.try_take_from(it))
        .map(|is_free| !is_free)?;
    if has_clients || has_leftover_segment(&dir) {
        return Err(NEEDS_RECOVERY.into());
    }
    Ok((dir, lock))
}

pub fn verify(dir: &Path) -> Outcome {
    let (dir, _lock) = take_over(dir)?;
    let files = storage::verify(&dir)?.ok_or(NEEDS_RECOVERY)?;
    for file in &files {
        for block in &file.damaged {
            say(&format!("block {block} of relation {:?} does not match its checksum", file.name))?;
        }
    }
    let pages: u64 = files.iter().map(|file| file.pages).sum();
    let damaged: usize = files.iter().map(|file| file.damaged.len()).sum();
    say(&format!("{} files with checksums, {pages} pages, {damaged} damaged", files.len()))?;
    Ok(if damaged == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

pub fn discard_log(dir: &Path) -> Outcome {
    let (dir, _lock) = take_over(dir)?;
    // So that this never throws away a log that could have been used.
    match storage::recover(&dir, &mut |_, _| ()) {
        Ok(_) => return succeed("the log was sound and has been applied; nothing was discarded"),
        Err(pagepool::Error::LogUnusable { .. }) => {}
        Err(error) => return Err(error.into()),
    }
    for name in storage::discard_log(&dir)? {
        say(&format!("relation {name:?} may have lost commits, or have torn pages"))?;
    }
    succeed("log discarded; the daemon can be started")
}
