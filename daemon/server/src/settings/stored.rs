//! Changes to the settings on disk: `ctl set`, and the overrides kept for `ctl restart`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::Path;

use nix::fcntl::{Flock, FlockArg};

use super::{Override, Settings, canonical_name, file, find, read_text, setting_error};
use crate::error::{Context, Error, Result};
use crate::files::{self, Durability, OVERRIDES_FILE, SETTINGS_FILE};
use pagepool_engine::cluster::{Cluster, DataDir};
use pagepool_engine::relations::Catalog;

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

/// Gives a backup the settings and the catalog of the directory that `cluster` serves.
pub fn copy_settings(cluster: &Cluster, to: &DataDir) -> Result<()> {
    for name in [SETTINGS_FILE, OVERRIDES_FILE, Catalog::FILE] {
        let (from, to) = (cluster.dir().path().join(name), to.path().join(name));
        match fs::copy(&from, &to).and_then(|_| File::open(&to)?.sync_all()) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            copied => copied.trying_to(format!("copy {}", from.display()))?,
        }
    }
    // Blocks and checksums mean nothing under another, and it may have come from the command line.
    let page_size = cluster.geometry().page_size;
    if !Settings::load(to.path(), &[], &mut Vec::new())
        .is_ok_and(|it| it.geometry().page_size == page_size)
    {
        store_settings(to.path(), &[("page_size".into(), format!("{}kB", page_size / 1024))])?;
    }
    Ok(())
}
