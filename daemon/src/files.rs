//! The daemon's own files in the data directory.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use pagepool::internal::DataDir;

use crate::error::{Context, Result};

/// The settings.
pub const SETTINGS_FILE: &str = "pagepool.toml";
/// The command-line settings of the last start, for a restart.
pub const OVERRIDES_FILE: &str = "pagepool.opts";
/// Where a detached daemon and its workers log.
pub const LOG_FILE: &str = "pagepool.log";
/// The postmaster's process id. For information only: nobody is signalled on its word.
pub const PID_FILE: &str = "pagepool.pid";

/// Opens a data directory, creating it for its owner alone if need be.
pub fn create_data_dir(path: &Path) -> Result<DataDir> {
    let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
    created.trying_to(format!("create the data directory {}", path.display()))?;
    Ok(DataDir::open(path)?)
}

/// Whether a file has to survive a power cut.
#[derive(PartialEq)]
pub enum Durability {
    Synced,
    Cached,
}

/// Replaces a file in one step, keeping its permissions and any symbolic link to it.
pub fn replace(path: &Path, content: &str, durability: Durability) -> Result<()> {
    let write = || -> io::Result<()> {
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let parent = path.parent().unwrap_or(Path::new("."));
        let mut file = tempfile::NamedTempFile::with_prefix_in(".pagepool.", parent)?;
        if let Ok(old) = fs::metadata(&path) {
            file.as_file().set_permissions(old.permissions())?;
        }
        file.as_file_mut().write_all(content.as_bytes())?;
        if durability == Durability::Synced {
            file.as_file().sync_all()?;
        }
        file.persist(&path)?;
        if durability == Durability::Synced {
            File::open(parent)?.sync_all()?;
        }
        Ok(())
    };
    write().trying_to(format!("write {}", path.display()))
}
