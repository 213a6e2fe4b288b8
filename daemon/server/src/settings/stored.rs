//! Changes to the settings on disk: `ctl set`, and the overrides kept for `ctl restart`.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

use nix::fcntl::{Flock, FlockArg};

use super::{Override, Settings, canonical_name, file, find, read_text, setting_error};
use crate::error::{Context, Error, Result};
use crate::files::{self, Durability, OVERRIDES_FILE, SETTINGS_FILE};

const OVERRIDES_HEADING: &str = "# pagepool overrides, format 1";

/// Fails as a start in `dir` with these `overrides` would fail over its settings.
pub fn check_settings(dir: &Path, overrides: &[Override]) -> Result<()> {
    Settings::load(dir, overrides, &mut Vec::new()).map(drop)
}

/// Writes `changes` into the settings file, and forgets remembered overrides of the same settings.
/// Returns them as they were written.
pub fn store_settings(dir: &Path, changes: &[Override]) -> Result<Vec<Override>> {
    let mut scratch = Settings::default();
    let mut written = Vec::new();
    for (name, value) in changes {
        let name = scratch.set(name, value).map_err(setting_error)?;
        let show = find(name).map_err(setting_error)?.show;
        written.push((name.to_owned(), show(&scratch)));
    }

    // A refused change must not leave a new directory behind.
    if !dir.exists() {
        check_settings(dir, changes)?;
    }
    files::create_data_dir(dir)?;
    let _one_editor_at_a_time = File::open(dir)
        .and_then(|dir| Flock::lock(dir, FlockArg::LockExclusive).map_err(|(_, e)| e.into()))
        .trying_to(format!("lock {}", dir.display()))?;
    let path = dir.join(SETTINGS_FILE);
    let mut text = read_text(&path)?;
    // Other mistakes in the file must not stand in the way of mending one of them.
    if let Err(error @ Error::Setting { .. }) =
        Settings::resolve(&path, &text, changes, &mut Vec::new())
    {
        return Err(error);
    }
    for (name, value) in &written {
        text = file::with_setting(&text, name, value);
    }
    files::replace(&path, &text, Durability::Synced)?;

    let mut overrides = remembered_overrides(dir)?;
    let names: Vec<_> = written.iter().map(|(name, _)| name.clone()).collect();
    if !overrides.is_empty() {
        forget(&mut overrides, &names);
        remember_overrides(dir, &overrides)?;
    }
    Ok(written)
}

/// Removes the overrides of the settings in `names`.
pub fn forget(overrides: &mut Vec<Override>, names: &[String]) {
    overrides.retain(|(name, _)| !names.contains(&canonical_name(name)));
}

/// Keeps the overrides of a start for a later restart.
pub fn remember_overrides(dir: &Path, overrides: &[Override]) -> Result<()> {
    let last_of_each: BTreeMap<_, _> =
        overrides.iter().map(|(name, value)| (canonical_name(name), value)).collect();
    let mut text = format!("{OVERRIDES_HEADING}\n");
    for (name, value) in last_of_each {
        let value = Vec::from_iter(value.split_whitespace()).join(" ");
        text.extend([&file::format_line(&name, &value), "\n"]);
    }
    files::replace(&dir.join(OVERRIDES_FILE), &text, Durability::Cached)
}

/// The overrides of the last start in `dir`.
pub fn remembered_overrides(dir: &Path) -> Result<Vec<Override>> {
    let path = dir.join(OVERRIDES_FILE);
    let text = read_text(&path)?;
    let unreadable = || Error::SettingsFile {
        path: path.clone(),
        message: "not in a format that this release reads; remove it".to_owned(),
    };
    if file::lines(&text).next().is_some_and(|first| first != OVERRIDES_HEADING) {
        return Err(unreadable());
    }
    let assignments = file::entries(&text).into_iter().map(|entry| entry.assignment);
    assignments
        .map(|read| read.map(|set| (set.name, set.value)).map_err(|_| unreadable()))
        .collect()
}
