//! One change to the registry, with what has to happen to files for it.

use super::mark::Mark;
use super::small_file::{self, is_file};
use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::storage::found_file::FoundFile;
use nix::errno::Errno;
use nix::fcntl::renameat;
use pagepool_shmem::FileIdentity;
use pagepool_shmem::crash::{Point, point};
use serde::{Deserialize, Serialize};

/// A file's inode number and incarnation. Its device's number is left out, since a reboot may change it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Inode(u64, u64);

impl From<FileIdentity> for Inode {
    fn from(identity: FileIdentity) -> Self {
        Self(identity.inode, identity.incarnation)
    }
}

impl Inode {
    /// For the file at the name that this is registered under: whether `found` is this file, or the copy that overlayfs has put in its place.
    pub(in crate::storage) fn is(self, found: &FoundFile) -> bool {
        self == found.identity.into() || found.is_on_overlayfs && self.0 == found.identity.inode
    }

    /// A name that the file has in `dir`, other than `but`.
    pub(in crate::storage) fn find(self, dir: &DataDir, but: &str) -> Result<Option<String>> {
        let is_it = |name: &str| {
            FoundFile::at(dir, name).is_ok_and(|it| it.is_some_and(|it| self == it.identity.into()))
        };
        let has_number = |name: &str| small_file::inode_number(dir, name) == Some(self.0);
        let mut names = small_file::list_relation_files(dir, "")?.into_iter();
        Ok(names.find(|name| name != but && has_number(name) && is_it(name)))
    }
}

/// What the registry says about one logged file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct RegistryEntry {
    pub(crate) name: String,
    pub(crate) inode: Inode,
    pub(crate) mark: Mark,
}

/// Deletes or renames one file. It is safe to repeat for as long as nobody has made `from` again.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Step {
    pub(super) from: String,
    /// `None` deletes it.
    pub(super) to: Option<String>,
    /// Which file is meant.
    pub(super) inode: Inode,
}

impl Step {
    /// `None` if there is no file `from`.
    pub(super) fn of(dir: &DataDir, from: String, to: Option<String>) -> Result<Option<Self>> {
        let found = FoundFile::at(dir, &from)?;
        Ok(found.map(|found| Self { from, to, inode: found.identity.into() }))
    }

    pub(super) fn perform(&self, dir: &DataDir) -> Result<()> {
        match &self.to {
            _ if !is_file(dir, &self.from) => {}
            None => small_file::remove(dir, &self.from)?,
            Some(to) => match renameat(dir, &*self.from, dir, &**to) {
                Ok(()) | Err(Errno::ENOENT) => {}
                Err(errno) => return Err(Error::io("rename", dir.path().join(&self.from), errno)),
            },
        }
        point(Point::NameChanged);
        Ok(())
    }
}

/// It takes effect when it is in the registry. Its steps follow, whatever happens in between.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Transition {
    /// The names that are no longer logged.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) remove: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) set: Vec<RegistryEntry>,
    /// They are due until the next transition, which may be an empty one.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) steps: Vec<Step>,
}
