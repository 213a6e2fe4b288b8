//! `.logged.NAME`, which says beside a file what the registry says about it. With it, a file stays
//! logged when it is taken to another directory, or when the registry is lost.

use super::small_file::{self, sync, write_at};
use crate::cluster::DataDir;
use crate::error::{Error, Result};
use nix::fcntl::{OFlag, renameat};
use pagepool_shmem::RelationEntry;
use serde::{Deserialize, Serialize};
use std::hash::{BuildHasher, RandomState};

pub(in crate::storage) const PREFIX: &str = ".logged.";
const DRAFT: &str = "pagepool.mark-draft";
const FORMAT: u32 = 1;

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

/// How a file is logged.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Mark {
    /// Stands for the file in the log. It is random, so no other file has it.
    pub(crate) number: u64,
    /// The bytes that each checksum covers, if it has any.
    pub(crate) checksum_page_size: Option<usize>,
}

/// A number that is not zero, and that no other call gives.
pub(super) fn random_number() -> u64 {
    // The time and the process id tell a forked child from its parent.
    RandomState::new().hash_one((std::time::SystemTime::now(), std::process::id())) | 1
}

impl Mark {
    /// One that no record of the log belongs to.
    pub(crate) fn new(checksum_page_size: Option<usize>) -> Self {
        Self { number: random_number(), checksum_page_size }
    }

    pub(in crate::storage) fn name(of: &str) -> String {
        format!("{PREFIX}{of}")
    }

    /// That of the file `of`, if it has one.
    pub(super) fn read(dir: &DataDir, of: &str) -> Result<Option<Self>> {
        Ok(small_file::read(dir, &Self::name(of), FORMAT)?.map(|(_, mark)| mark))
    }

    /// Writes it in one step. The caller syncs the directory.
    pub(in crate::storage) fn write(&self, dir: &DataDir, of: &str) -> Result<()> {
        let name = Self::name(of);
        let write = || {
            let file =
                dir.open_file(DRAFT.as_bytes(), OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_TRUNC)?;
            write_at(&file, 0, small_file::text(FORMAT, self)?.as_bytes())
                .and_then(|()| sync(&file))?;
            Ok::<_, std::io::Error>(renameat(dir, DRAFT, dir, &*name)?)
        };
        write().map_err(|source| Error::io("write", dir.path().join(name), source))
    }

    /// For a name that the registry has. The old mark must not outlast its number there, since a recovery
    /// would take it for the newer of the two. A mark that is missing is made by the next start.
    pub(super) fn supersede(&self, dir: &DataDir, of: &str) -> Result<()> {
        self.write(dir, of).or_else(|_| small_file::remove(dir, &Self::name(of)))
    }
}
