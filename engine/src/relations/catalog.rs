//! `pagepool.catalog`: the named pools, and which relations use them.

use crate::cluster::DataDir;
use crate::error::{Error, Result};
use nix::fcntl::{OFlag, renameat};
use pagepool_shmem::crash::{Point, point};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};

const NAME: &str = "pagepool.catalog";
const DRAFT_NAME: &str = "pagepool.catalog.new";
const FORMAT: u32 = 1;
const MAX_BYTES: u64 = 64 << 20;
/// As in PostgreSQL, lower numbers are the system's.
const FIRST_OID: u32 = 16384;

/// All that the SQL statements have set up.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Catalog {
    format: u32,
    next_oid: u32,
    /// In the order of their creation.
    pub pools: Vec<PoolRecord>,
    /// By relation name.
    pub assignments: BTreeMap<String, Assignment>,
}

/// A named pool.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PoolRecord {
    /// Never reused, and kept through a rename.
    pub oid: u32,
    /// Its name.
    pub name: String,
    /// Its policy's name.
    pub policy: String,
    /// Its size.
    pub bytes: u64,
    /// Whether it was made to take the rest of the budget.
    pub remainder: bool,
}

/// The pools of a relation's forks, by oid.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Assignment {
    /// The default pool if absent.
    pub main: Option<u32>,
    /// The main fork's pool if absent.
    pub overflow: Option<u32>,
}

impl Catalog {
    /// Its name in the data directory.
    pub const FILE: &str = NAME;

    /// Reads the catalog of `dir`. Without a file it is empty.
    pub fn read(dir: &DataDir) -> Result<Self> {
        let read = || {
            let mut bytes = Vec::new();
            dir.open_file(NAME.as_bytes(), OFlag::O_RDONLY)?
                .take(MAX_BYTES)
                .read_to_end(&mut bytes)?;
            Self::parse(&bytes).map_err(io::Error::other)
        };
        match read() {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self {
                format: FORMAT,
                next_oid: FIRST_OID,
                pools: Vec::new(),
                assignments: BTreeMap::new(),
            }),
            catalog => catalog.map_err(|source| Error::io("read", dir.path().join(NAME), source)),
        }
    }

    fn parse(bytes: &[u8]) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        let damaged = |error: serde_json::Error| {
            format!(
                "it is damaged ({}); restore it, or remove it to lose the named pools",
                error.to_string().escape_debug()
            )
        };
        match serde_json::from_slice::<Versioned>(bytes).map_err(damaged)?.format {
            FORMAT => serde_json::from_slice(bytes).map_err(damaged),
            other => Err(format!(
                "it has format {other} and this release reads {FORMAT}; use a later release"
            )),
        }
    }

    /// Replaces the file in one step, and durably.
    pub fn write(&self, dir: &DataDir) -> Result<()> {
        let write = || {
            let text = serde_json::to_string_pretty(self)? + "\n";
            if text.len() as u64 > MAX_BYTES {
                return Err(io::Error::other(
                    "it would be larger than 64 MB; reset some assignments",
                ));
            }
            let mut draft = dir.open_file(
                DRAFT_NAME.as_bytes(),
                OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_TRUNC,
            )?;
            draft.write_all(text.as_bytes())?;
            draft.sync_all()?;
            point(Point::CatalogDrafted);
            renameat(dir, DRAFT_NAME, dir, NAME)?;
            point(Point::CatalogReplaced);
            dir.file().sync_all()
        };
        write().map_err(|source| Error::io("write", dir.path().join(NAME), source))
    }

    /// A number that no pool has had.
    pub fn take_oid(&mut self) -> u32 {
        let oid = self.next_oid.max(FIRST_OID);
        self.next_oid = oid.wrapping_add(1);
        oid
    }

    /// The oid of the pool for a fork of the relation `name`.
    pub(crate) fn pool_of(&self, name: &str, is_overflow: bool) -> Option<u32> {
        let assignment = self.assignments.get(name)?;
        assignment.overflow.filter(|_| is_overflow).or(assignment.main)
    }
}
