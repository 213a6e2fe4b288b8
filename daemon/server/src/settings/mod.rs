//! Settings: the defaults, then `pagepool.toml`, then the caller's overrides.

mod file;
pub mod stored;
mod table;
mod values;

use std::collections::BTreeMap;
use std::path::Path;

use pagepool::Backend;
use pagepool_admin as admin;
use pagepool_shmem::{Geometry, limits};
use pagepool_text::{Size, quoted, split_unit};
use table::{Applies, SETTINGS, Setting};
use values::PoolSize;

use crate::error::{Context, Error, Result};
use crate::files::SETTINGS_FILE;

pub use table::Settings;
pub use values::{HugePages, MemoryType, Switch};

/// A setting's name and value, as `-c` gives them.
pub type Override = (String, String);

/// The default pool's policy, and sizes in frames.
#[derive(Clone, Debug, PartialEq)]
pub struct PoolSettings {
    policy: String,
    default_minimum: u32,
    recycle: u32,
    temp: u32,
}

impl PoolSettings {
    /// Applies these and the catalog, and gives warnings.
    pub fn apply(&self, backend: &Backend) -> pagepool::Result<Vec<String>> {
        admin::cluster(backend).set_temp_frames(self.temp);
        admin::set_policy(backend, &self.policy)?;
        admin::named_pools::configure(backend, self.default_minimum, self.recycle)
    }
}

/// Serves when the file names a policy that this build lacks.
const FALLBACK_POLICY: &str = "clock";

/// A size in bytes that gives fewer frames was probably meant as a number of frames.
const SUSPICIOUSLY_FEW_FRAMES: u64 = 16;

const BARE_NUMBER_HINT: &str = "a bare number is bytes: add a unit (64MB), or give frames with -B";

/// The override that `-B` stands for.
pub fn frames_override(frames: u64) -> Override {
    let size = PoolSize::Frames(frames);
    ("shared_buffers".to_owned(), size.to_string())
}

fn canonical_name(name: &str) -> String {
    name.trim().to_lowercase().replace('-', "_")
}

fn find(name: &str) -> std::result::Result<&'static Setting, String> {
    let name = canonical_name(name);
    if let Some(setting) = SETTINGS.iter().find(|setting| setting.name == name) {
        return Ok(setting);
    }
    let start: String = name.chars().take(64).collect();
    let likeness = |known: &str| {
        let is_part = start.len() > 3 && known.contains(&start);
        strsim::normalized_damerau_levenshtein(known, &start) + f64::from(is_part)
    };
    let names = || SETTINGS.iter().map(|setting| setting.name);
    let hint = match names().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(nearest) if likeness(nearest) >= 0.5 => format!("did you mean {nearest}?"),
        _ => format!("the settings are {}", Vec::from_iter(names()).join(", ")),
    };
    Err(format!("unknown setting {}; {hint}", quoted(&name)))
}

fn setting_error(message: String) -> Error {
    Error::Setting { message }
}

fn read_text(path: &Path) -> Result<String> {
    file::read(path).trying_to(format!("read {}", path.display()))
}

/// Whether the settings file of `dir` gives `name` a value.
pub fn is_in_file(dir: &Path, name: &str) -> Result<bool> {
    let entries = file::entries(&read_text(&dir.join(SETTINGS_FILE))?);
    Ok(entries
        .into_iter()
        .flat_map(|entry| entry.assignment)
        .any(|it| canonical_name(&it.name) == name))
}

impl Settings {
    /// The settings for `dir`. Doubtful ones add to `warnings`.
    pub fn load(dir: &Path, overrides: &[Override], warnings: &mut Vec<String>) -> Result<Self> {
        let path = dir.join(SETTINGS_FILE);
        Self::resolve(&path, &read_text(&path)?, overrides, warnings)
    }

    fn resolve(
        path: &Path,
        text: &str,
        overrides: &[Override],
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let file_error = |message| Error::SettingsFile { path: path.to_owned(), message };
        let mut settings = Self::default();
        // The last word on each setting counts, so an override also hides a bad line.
        let mut lines = BTreeMap::new();
        for entry in file::entries(text) {
            let number = entry.lines.start + 1;
            let line_error = |message| file_error(format!("line {number}: {message}"));
            let assignment = entry.assignment.map_err(line_error)?;
            let setting = find(&assignment.name).map_err(line_error)?;
            lines.insert(setting.name, (number, assignment.value));
        }
        let mut bare_pool_size = false;
        let mut pool_size_overridden = false;
        let is_bare = |value: &str| split_unit(value).1.is_empty();
        for (name, value) in overrides {
            let name = settings.set(name, value).map_err(setting_error)?;
            lines.remove(name);
            if name == "shared_buffers" {
                (pool_size_overridden, bare_pool_size) = (true, is_bare(value));
            }
        }
        let line_error = |number, message| file_error(format!("line {number}: {message}"));
        for (&name, (number, value)) in &lines {
            bare_pool_size |= name == "shared_buffers" && is_bare(value);
            settings.set(name, value).map_err(|message| line_error(*number, message))?;
        }
        let line_of = |name| lines.get(name).map(|line| line.0);
        let policies = settings
            .shared_preload_libraries
            .load(path.parent().unwrap_or(path))
            .map_err(|error| {
                line_of("shared_preload_libraries").map_or_else(
                    || setting_error(error.to_string()),
                    |number| line_error(number, error.to_string()),
                )
            })?;
        let policy = match policies.named(&settings.buffer_pool_algorithm) {
            Ok(policy) => policy.name(),
            Err(_) => {
                let (names, value) = (policies.names(), quoted(&settings.buffer_pool_algorithm));
                let message = format!("buffer_pool_algorithm must be one of {names}, not {value}");
                let number = line_of("buffer_pool_algorithm")
                    .ok_or_else(|| setting_error(message.clone()))?;
                warnings.push(format!("{}; using {FALLBACK_POLICY}", line_error(number, message)));
                FALLBACK_POLICY
            }
        };
        policy.clone_into(&mut settings.buffer_pool_algorithm);
        match settings.check_pool_size() {
            Err(message) if pool_size_overridden => return Err(setting_error(message)),
            checked => checked.map_err(file_error)?,
        }
        for (name, size, least) in [
            ("temp_buffers", settings.temp_buffers, 1),
            ("default_pool_min_buffers", settings.default_pool_min_buffers, 1),
            ("recycle_pool_buffers", settings.recycle_pool_buffers, limits::MIN_POOL_FRAMES),
        ] {
            let is_off = name == "recycle_pool_buffers" && size.frames(Size(1)) == 0;
            if !is_off
                && !(u64::from(least)..=u64::from(*limits::FRAMES.end()))
                    .contains(&size.frames(settings.page_size))
            {
                let message = format!(
                    "{name} must be from {least} to {} frames, not {size}; a bare number is bytes, so write 64MB or \"128 frames\"",
                    limits::FRAMES.end()
                );
                return Err(line_of(name).map_or_else(
                    || setting_error(message.clone()),
                    |number| line_error(number, message.clone()),
                ));
            }
        }
        let frames = settings.shared_buffers.frames(settings.page_size);
        if bare_pool_size && frames < SUSPICIOUSLY_FEW_FRAMES {
            warnings.push(format!("shared_buffers gives only {frames} frames; {BARE_NUMBER_HINT}"));
        }
        Ok(settings)
    }

    /// Returns the setting's proper name.
    fn set(&mut self, name: &str, value: &str) -> std::result::Result<&'static str, String> {
        let Setting { name, parse, .. } = find(name)?;
        parse(self, value.trim())
            .map_err(|accepted| format!("{name} must be {accepted}, not {}", quoted(value)))?;
        Ok(name)
    }

    fn check_pool_size(&self) -> std::result::Result<(), String> {
        let frames = self.shared_buffers.frames(self.page_size);
        if u32::try_from(frames).is_ok_and(|frames| limits::FRAMES.contains(&frames)) {
            return Ok(());
        }
        let (least, most) = limits::FRAMES.into_inner();
        let bytes = |frames| Size(u64::from(frames) * self.page_size.0);
        let mut message = format!(
            "shared_buffers must be from {} to {} ({least} to {most} frames), not {}",
            bytes(least),
            bytes(most),
            self.shared_buffers
        );
        if frames == 0 && matches!(self.shared_buffers, PoolSize::Bytes(_)) {
            message.extend(["; ", BARE_NUMBER_HINT]);
        }
        Err(message)
    }

    /// The shape of the segment. Loading has checked that the numbers fit.
    pub fn geometry(&self) -> Geometry {
        Geometry {
            frames: self.shared_buffers.frames(self.page_size) as u32,
            page_size: self.page_size.0 as u32,
            max_backends: self.max_backends,
            max_relations: self.max_relations,
            batch_pages: self.batch_pages,
        }
    }

    /// What takes a backend to apply.
    pub fn pools(&self) -> PoolSettings {
        let frames = |size: PoolSize| size.frames(self.page_size) as u32;
        PoolSettings {
            policy: self.buffer_pool_algorithm.clone(),
            default_minimum: frames(self.default_pool_min_buffers),
            recycle: frames(self.recycle_pool_buffers),
            temp: frames(self.temp_buffers),
        }
    }

    /// Every setting's name and value.
    pub fn shown(&self) -> BTreeMap<String, String> {
        let entry = |setting: &Setting| (setting.name.to_owned(), (setting.show)(self));
        SETTINGS.iter().map(entry).collect()
    }

    /// Takes from `new` what can change while running. Returns a line for each difference.
    pub fn reload_from(&mut self, new: &Self) -> Vec<String> {
        let mut report = Vec::new();
        for setting in SETTINGS {
            let (name, old, new) = (setting.name, (setting.show)(self), (setting.show)(new));
            if old == new {
                continue;
            }
            if setting.applies == Applies::OnReload && (setting.parse)(self, &new).is_ok() {
                report.push(format!("{name} changed from {old} to {new}"));
            } else {
                report.push(format!("{name} stays {old} until ctl restart makes it {new}"));
            }
        }
        report
    }
}

#[cfg(test)]
mod tests;
