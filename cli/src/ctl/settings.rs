//! `ctl reload` and `ctl set`.

use std::path::Path;
use std::process::ExitCode;

use pagepool_admin::control::Request;
use pagepool_cli_support::output::Failure;
use pagepool_server as daemon;
use pagepool_server::{Override, SETTINGS_FILE};

use super::{Outcome, failure, perform, say, succeed, warn};

pub fn reload(dir: &Path) -> Outcome {
    let forget = Vec::new();
    report(&perform(dir, &Request::Reload { forget })?)?;
    succeed("settings reloaded")
}

pub fn set(dir: &Path, settings: &[Override]) -> Outcome {
    let written = daemon::store_settings(dir, settings).map_err(failure)?;
    let file = dir.join(SETTINGS_FILE);
    for (name, value) in &written {
        say(&format!("{name} = {value} in {}", file.display()))?;
    }
    let forget = written.into_iter().map(|(name, _)| name).collect();
    match perform(dir, &Request::Reload { forget }) {
        Ok(notes) => report(&notes)?,
        Err(pagepool::Error::NotRunning { .. }) => {
            if let Err(error) = daemon::check_settings(dir, &[]) {
                warn(&error.to_string());
            }
        }
        Err(error) => return Err(error.into()),
    }
    Ok(ExitCode::SUCCESS)
}

fn report(notes: &[String]) -> Result<(), Failure> {
    for note in notes {
        match note.strip_prefix("warning: ") {
            Some(warning) => warn(warning),
            None => say(note)?,
        }
    }
    Ok(())
}
