//! The daemon's own files in the data directory.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::unistd::{User, geteuid};
use pagepool_engine::cluster::{DataDir, LockFile};

use crate::error::{Context, Error, Result};

/// The settings.
pub const SETTINGS_FILE: &str = "pagepool.toml";
/// The command-line settings of the last start, for a restart.
pub const OVERRIDES_FILE: &str = "pagepool.opts";
/// Where a detached daemon and its workers log.
pub const LOG_FILE: &str = "pagepool.log";
/// The postmaster's process id. For information only: nobody is signalled on its word.
pub const PID_FILE: &str = "pagepool.pid";

/// Opens a data directory to write in it, creating it for its owner alone if need be.
pub fn create_data_dir(path: &Path) -> Result<DataDir> {
    ensure_locks_nobody_out(path)?;
    create_durably(path).trying_to(format!("create the data directory {}", path.display()))?;
    ensure_is_ours(path)?;
    Ok(DataDir::open(path)?)
}

/// What root creates in a user's directory, as under `sudo -E`, that user can neither use nor remove.
/// Missing parents such as `~/.local` would be closed to the user's other programs too.
fn ensure_locks_nobody_out(path: &Path) -> Result<()> {
    if !geteuid().is_root() || path.exists() {
        return Ok(());
    }
    // If there is none, the creation fails and says why.
    let Some((parent, found)) = nearest_existing(path) else { return Ok(()) };
    let (owner, is_public) = (found.uid(), found.mode() & 0o002 != 0);
    let is_for_anybody =
        || (is_public || is_in_volume(&parent, owner)) && !is_in_home(&parent, owner);
    if owner == 0 || !found.is_dir() || is_for_anybody() || gives_files_away(&parent) {
        return Ok(());
    }
    Err(Error::start(format!(
        "{parent:?} belongs to user {owner}, who could not use the data directory {path:?} if root \
         created it; run this as that user, choose another directory with -D, or, if it is meant for \
         root, create it first with mkdir -p"
    )))
}

fn nearest_existing(path: &Path) -> Option<(PathBuf, fs::Metadata)> {
    let dir =
        std::path::absolute(path).ok()?.ancestors().find_map(|dir| dir.canonicalize().ok())?;
    dir.metadata().ok().map(|found| (dir, found))
}

/// `dir` and those above it, for as far as they belong to `owner`.
fn owned_ancestors(dir: &Path, owner: u32) -> impl Iterator<Item = &Path> {
    dir.ancestors().take_while(move |dir| dir.metadata().is_ok_and(|found| found.uid() == owner))
}

fn is_in_home(dir: &Path, owner: u32) -> bool {
    let listed = User::from_uid(owner.into()).ok().flatten().map(|user| user.dir);
    let inherited = ["HOME", "XDG_DATA_HOME", "XDG_RUNTIME_DIR"].map(std::env::var_os);
    let homes = listed.into_iter().chain(inherited.into_iter().flatten().map(PathBuf::from));
    let homes = Vec::from_iter(homes.filter_map(|home| home.canonicalize().ok()));
    owned_ancestors(dir, owner).any(|dir| homes.iter().any(|home| home == dir))
}

/// Whether all of a mount belongs to `owner`, as a container's volume does to a user of the host.
fn is_in_volume(dir: &Path, owner: u32) -> bool {
    // Device numbers would not show a bind mount.
    let mount_of = |dir: &Path| {
        let dir = File::open(dir).ok()?;
        let info =
            fs::read_to_string(format!("/proc/thread-self/fdinfo/{}", dir.as_raw_fd())).ok()?;
        info.lines().find(|line| line.starts_with("mnt_id:")).map(str::to_owned)
    };
    owned_ancestors(dir, owner).any(|dir| mount_of(dir) != mount_of(dir.parent().unwrap_or(dir)))
}

/// A checkpoint syncs the data directory itself, and none of those above it.
fn create_durably(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|dir| !dir.exists()).count();
    DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
    // One that cannot be read cannot be synced.
    let parents = path.ancestors().skip(1).take(missing);
    parents.filter_map(|parent| File::open(parent).ok()).try_for_each(|parent| parent.sync_all())
}

/// The files that we make are closed to everybody else, so they would lock another user out.
///
/// A directory belongs to whoever has run a daemon in it, or else to its owner. One of root's that
/// others may write in, such as a container's volume, is for the first who comes.
fn ensure_is_ours(dir: &Path) -> Result<()> {
    let owner_of = |path: &Path| fs::metadata(path).ok().map(|metadata| metadata.uid());
    let owner =
        owner_of(&dir.join(LockFile::NAME)).or_else(|| owner_of(dir).filter(|&owner| owner != 0));
    match owner.filter(|&owner| owner != geteuid().as_raw() && !gives_files_away(dir)) {
        None => Ok(()),
        Some(owner) => Err(Error::start(format!(
            "the data directory {dir:?} belongs to user {owner}, and this is user {}; run this as \
             that user, or hand the directory over with chown -R",
            geteuid()
        ))),
    }
}

/// Whether a file that we make in `dir` gets another owner, as where a mount fixes the owner.
fn gives_files_away(dir: &Path) -> bool {
    let made = tempfile::tempfile_in(dir).and_then(|file| file.metadata());
    made.is_ok_and(|file| file.uid() != geteuid().as_raw())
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
