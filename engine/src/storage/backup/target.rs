//! The directory that a backup goes to. It says that it is unfinished from the moment that it exists.

use super::manifest;
use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::storage::directory::small_file;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

/// Unless it is kept, it is left as it was found.
pub(super) struct Target {
    dir: DataDir,
    was_made: bool,
    is_kept: bool,
}

/// Makes it under another name first, since an empty directory would pass for that of an empty pool.
fn make(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let parent = path.parent().ok_or(ErrorKind::InvalidInput)?;
    let missing = parent.ancestors().take_while(|dir| !dir.exists()).count();
    let draft = parent.join(format!(".pagepool-backup.{}", std::process::id()));
    DirBuilder::new().recursive(true).mode(0o700).create(&draft)?;
    let begun =
        DataDir::open(&draft).map_err(io::Error::other).and_then(|dir| manifest::begin(&dir));
    begun
        .and_then(|()| fs::rename(&draft, &path))
        .inspect_err(|_| _ = fs::remove_dir_all(&draft))?;
    // One that cannot be read cannot be synced.
    parent
        .ancestors()
        .take(missing + 1)
        .filter_map(|dir| File::open(dir).ok())
        .try_for_each(|dir| dir.sync_all())
}

impl Target {
    pub(super) fn prepare(path: &Path) -> Result<Self> {
        let not_empty = || {
            let problem =
                "was not taken, since that directory is not empty; name an empty or a new one"
                    .into();
            Error::Backup { dir: path.to_owned(), problem }
        };
        let (was_made, begun) = match fs::read_dir(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => (true, make(path)),
            Err(error) => (false, Err(error)),
            // A file system of its own always has this.
            Ok(mut entries) => {
                match entries.any(|entry| entry.is_ok_and(|it| it.file_name() != "lost+found")) {
                    true => return Err(not_empty()),
                    false => (false, manifest::begin(&DataDir::open(path)?)),
                }
            }
        };
        begun.map_err(|source| match source.kind() {
            ErrorKind::AlreadyExists | ErrorKind::DirectoryNotEmpty => not_empty(),
            _ => Error::io("begin a backup in", path, source),
        })?;
        Ok(Self { dir: DataDir::open(path)?, was_made, is_kept: false })
    }

    pub(super) fn dir(&self) -> &DataDir {
        &self.dir
    }

    pub(super) fn keep(mut self) {
        self.is_kept = true;
    }

    /// The manifest goes last, so that what cannot be removed is still known to be unfinished.
    fn clear(&self) -> Result<()> {
        let names = small_file::list(&self.dir, "")?;
        let mut files =
            names.iter().filter(|it| *it != manifest::NAME && small_file::is_file(&self.dir, it));
        files.try_for_each(|name| small_file::remove(&self.dir, name))?;
        small_file::sync_directory(&self.dir)
            .and_then(|()| small_file::remove(&self.dir, manifest::NAME))
    }
}

impl Drop for Target {
    fn drop(&mut self) {
        if !self.is_kept && self.clear().is_ok() && self.was_made {
            let _ = fs::remove_dir(self.dir.path());
        }
    }
}
