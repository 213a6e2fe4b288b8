//! `.logged.NAME`, the file that makes a relation's file logged.

use super::control::Control;
use super::log_files::LogFiles;
use super::small_file;
use super::sums::SumsFile;
use crate::cluster::control::BackendRequest;
use crate::cluster::{Cluster, DataDir, control};
use crate::error::{Error, Result};
use crate::storage::location::Location;
use nix::fcntl::AtFlags;
use nix::sys::stat::fstatat;
use pagepool_shmem::RelationEntry;
use serde::{Deserialize, Serialize};
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::SeqCst;

const PREFIX: &str = ".logged.";
const DRAFT: &str = "pagepool.mark-draft";

/// What a relation is protected against.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Logging {
    /// After a power cut, the changes since its last sync may be there in part.
    #[default]
    Unlogged,
    /// After a power cut, each batch is there whole or not at all.
    Logged,
    /// It is logged, and each page that is read from its file is checked against a checksum.
    Checksummed,
}

impl Logging {
    /// That of the relation in `entry`.
    pub fn of(entry: &RelationEntry) -> Self {
        match (entry.log().number(), entry.log().has_sums()) {
            (None, _) => Self::Unlogged,
            (_, false) => Self::Logged,
            _ => Self::Checksummed,
        }
    }
}

/// Says that a file is logged.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Mark {
    /// Stands for the file in the log. It is random, so no later file of the same name has it.
    pub(super) number: u64,
    /// The bytes that each checksum covers, if it has any.
    pub checksum_page_size: Option<usize>,
}

/// Whether there is certainly no file of this name.
pub(super) fn is_gone(dir: &DataDir, name: &str) -> bool {
    fstatat(dir, name, AtFlags::AT_SYMLINK_NOFOLLOW).is_err_and(|errno| errno == nix::Error::ENOENT)
}

impl Mark {
    /// That of the file `name`, if it has one.
    pub fn read(dir: &DataDir, name: &str) -> Result<Option<Self>> {
        small_file::read(dir, &format!("{PREFIX}{name}"))
    }

    /// The names of the files that have one.
    pub(super) fn names(dir: &DataDir) -> Result<Vec<String>> {
        small_file::list(dir, PREFIX)
    }

    /// That of the file at `path`, if the pool can obey it.
    pub(crate) fn of_path(cluster: &Cluster, path: &[u8]) -> Result<Option<Self>> {
        let name = Location::file_name_at(cluster.dir(), path).filter(|_| !cluster.is_local());
        let Some(name) = name else { return Ok(None) };
        match Self::read(cluster.dir(), name)? {
            Some(Self { checksum_page_size: Some(size), .. })
                if size != cluster.segment().page_size() =>
            {
                let reason = format!(
                    "its checksums are of pages of {size} bytes; start with that page_size, and turn \
                     them off before you change it"
                );
                Err(Error::Logging { relation: name.to_owned(), reason })
            }
            mark => Ok(mark),
        }
    }

    /// Has `entry` follow its file's mark. None of its pages is in the pool, unless it does already.
    pub(crate) fn apply(mark: Option<Self>, cluster: &Cluster, entry: &RelationEntry) {
        entry
            .log()
            .mark(mark.map(|it| it.number), mark.is_some_and(|it| it.checksum_page_size.is_some()));
        if mark.is_some() && cluster.segment().header.redo.is_used.swap(1, SeqCst) == 0 {
            // It starts the log writer now, and otherwise at its next tick.
            let _ = control::notify(cluster.dir(), &BackendRequest::Status, &[]);
        }
    }

    /// Marks a file that is synced and that nobody changes. Its checksums, if any, are made already.
    pub(crate) fn create(
        files: &LogFiles<'_>,
        name: &str,
        checksum_page_size: Option<usize>,
    ) -> Result<()> {
        // So that a mark without this file shows that the log was lost.
        if Control::read(files.dir())?.is_none() {
            Control::default().write(files.dir())?;
        }
        Self::write_new(files.dir(), name, checksum_page_size)
    }

    pub(super) fn write_new(
        dir: &DataDir,
        name: &str,
        checksum_page_size: Option<usize>,
    ) -> Result<()> {
        let mark = Self {
            number: RandomState::new().hash_one(std::time::SystemTime::now()) | 1,
            checksum_page_size,
        };
        small_file::write(dir, &format!("{PREFIX}{name}"), DRAFT, &mark)?;
        if checksum_page_size.is_none() { SumsFile::remove(dir, name) } else { Ok(()) }
    }

    /// Unmarks a file that is synced or gone.
    pub(crate) fn remove(dir: &DataDir, name: &str) -> Result<()> {
        // A file that is gone must not come back without its mark.
        small_file::sync_directory(dir)?;
        small_file::remove(dir, &format!("{PREFIX}{name}"))?;
        small_file::sync_directory(dir)?;
        SumsFile::remove(dir, name)
    }

    /// Whether the file `name` is gone and has left its mark, which a new file must not inherit.
    pub(crate) fn is_widowed(dir: &DataDir, name: &str) -> bool {
        let mark = format!("{PREFIX}{name}");
        is_gone(dir, name) && fstatat(dir, &*mark, AtFlags::AT_SYMLINK_NOFOLLOW).is_ok()
    }
}
