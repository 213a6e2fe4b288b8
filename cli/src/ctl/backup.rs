//! `ctl backup`.

use std::path::Path;
use std::time::{Duration, Instant};

use pagepool_cli_support::output;
use pagepool_engine::cluster::DataDir;
use pagepool_engine::error::daemon_error;
use pagepool_engine::session::Session;
use pagepool_engine::storage::backup;
use pagepool_text::rounded_size;

use super::relations::attach;
use super::{Outcome, succeed, warn};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

pub fn backup(dir: &Path, target: &Path) -> Outcome {
    let backend = attach(dir)?;
    let Session { slot, storage, relations, .. } = backend.as_ref();
    let prepare = || {
        // That only shortens the log that is copied.
        let _ = relations.trimmer.trim_log();
        for relation in relations.trimmer.write_unlogged()? {
            warn(&format!(
                "unlogged relation {relation:?} has pages that are in an open batch or cannot be written; they are copied as its file has them"
            ));
        }
        Ok(())
    };
    let add_settings = |to: &DataDir| {
        pagepool_server::copy_settings(slot.cluster(), to)
            .map_err(|error| daemon_error(error.to_string()))
    };
    let mut last_note = None::<Instant>;
    let mut progress = |done, due| {
        if last_note.is_none_or(|last| last.elapsed() >= PROGRESS_INTERVAL) {
            output::note(&format!("copied {} of {}", rounded_size(done), rounded_size(due)));
            last_note = Some(Instant::now());
        }
    };
    let summary = backup::take((slot, storage), target, (&prepare, &add_settings), &mut progress)?;
    for name in &summary.skipped {
        warn(&format!("{name:?} is not a regular file, and was left out"));
    }
    if summary.unlogged > 0 {
        output::note(
            "unlogged relations are copied as a power cut would leave them: changes made during the backup may be there in part",
        );
    }
    let (logged, unlogged, size) = (summary.logged, summary.unlogged, rounded_size(summary.bytes));
    succeed(&format!(
        "backup complete: {logged} logged and {unlogged} unlogged files, {size}, in {}",
        target.display()
    ))
}
