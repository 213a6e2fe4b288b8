//! Checking and keeping the checksums of the pages that a backend reads and writes.

use crate::error::{Error, Result};
use crate::slots::OwnedSlot;
use crate::storage::directory::Directory;
use crate::storage::directory::sums_file::{SumsFile, page_sum};
use crate::storage::location::Location;
use crate::sys::space::SpaceChange;
use pagepool_shmem::{RelationId, Tag};
use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::rc::Rc;

/// Files of checksums that a backend keeps open.
const MAX_OPEN: usize = 4;

struct OpenSums {
    /// The number of the relation's mark.
    mark: Option<u64>,
    file: SumsFile,
    /// The relation's `syncs_begun` once the file was open.
    syncs_before: u64,
}

/// One backend's way to checksums. For a relation that has none, its calls do nothing.
pub(crate) struct Sums {
    slot: OwnedSlot,
    directory: Rc<Directory>,
    /// Most recently used last.
    open: RefCell<Vec<OpenSums>>,
}

impl Sums {
    pub(in crate::storage) fn new(slot: &OwnedSlot, directory: &Rc<Directory>) -> Self {
        Self { slot: slot.clone(), directory: directory.clone(), open: RefCell::default() }
    }

    #[inline]
    pub(crate) fn are_kept(&self, id: RelationId) -> bool {
        self.slot.segment().relations[id.index()].log().has_sums()
    }

    /// A new descriptor of the relation's file of checksums.
    pub(crate) fn reopen(&self, id: RelationId) -> Result<File> {
        let dir = self.slot.cluster().dir();
        let open = |path: &[u8]| {
            SumsFile::open(dir, Location::file_name_at(dir, path).unwrap_or_default())
        };
        let opened = self.directory.with_path(id, open)?.map(|sums| sums.0);
        opened.map_err(|source| self.failure("open", id, SumsFile::with_way_out(source)))
    }

    /// Whether the relation should have checksums, and they are missing or damaged.
    pub(crate) fn are_lost(&self, id: RelationId) -> bool {
        self.are_kept(id)
            && matches!(self.reopen(id), Err(Error::Io { source, .. }) if SumsFile::means_lost(&source))
    }

    fn failure(&self, action: &'static str, id: RelationId, source: io::Error) -> Error {
        let (cluster, label) = (self.slot.cluster(), self.slot.cluster().relation_label(id));
        let name = Location::file_name_at(cluster.dir(), label.as_bytes()).unwrap_or_default();
        Error::io(action, cluster.dir().path().join(SumsFile::name(name)), source)
    }

    fn with<T>(
        &self,
        id: RelationId,
        action: &'static str,
        work: impl FnOnce(&OpenSums) -> io::Result<T>,
    ) -> Result<T> {
        let entry = &self.slot.segment().relations[id.index()];
        let (mark, mut open) = (entry.log().number(), self.open.borrow_mut());
        let sums = match open.iter().position(|it| it.mark == mark) {
            Some(index) => open.remove(index),
            None => OpenSums {
                mark,
                file: SumsFile(self.reopen(id)?),
                syncs_before: entry.syncs().begun(),
            },
        };
        let excess = open.len().saturating_sub(MAX_OPEN - 1);
        open.drain(..excess);
        (work(&sums), open.push(sums)).0.map_err(|source| self.failure(action, id, source))
    }

    /// After the file of checksums, so that a sync that reads the new count covers the change.
    fn change(
        &self,
        id: RelationId,
        change: impl FnOnce(&SumsFile) -> io::Result<()>,
    ) -> Result<()> {
        if self.are_kept(id) {
            self.with(id, "write", |sums| change(&sums.file))?;
            self.slot.segment().relations[id.index()].syncs().count_write();
        }
        Ok(())
    }

    /// Checks a whole page that has just been read, and gives its checksum if it has one.
    #[inline]
    pub(crate) fn verify(&self, tag: Tag, page: &[u8]) -> Result<Option<u32>> {
        let (id, block) = (tag.relation(), tag.block());
        if !self.are_kept(id) {
            return Ok(None);
        }
        let sum = self.with(id, "read", |sums| sums.file.get(block.into()))?;
        if sum == page_sum(page) {
            return Ok(Some(sum));
        }
        Err(Error::ChecksumMismatch { relation: self.slot.cluster().relation_label(id), block })
    }

    /// For a whole page that has just been written.
    pub(crate) fn store(&self, tag: Tag, page: &[u8]) -> Result<()> {
        self.change(tag.relation(), |sums| sums.set(tag.block().into(), page_sum(page)))
    }

    /// As [`SumsFile::reserve`].
    pub(crate) fn reserve(
        &self,
        id: RelationId,
        blocks: Range<u64>,
        change: SpaceChange,
    ) -> Result<()> {
        if !self.are_kept(id) || blocks.is_empty() {
            return Ok(());
        }
        self.with(id, "reserve space in", |sums| sums.file.reserve(blocks, change))
    }

    /// As [`SumsFile::cut`].
    pub(crate) fn cut(&self, id: RelationId, length: u64, sum: u32) -> Result<()> {
        self.change(id, |sums| sums.cut(length, self.slot.page_size() as u64, sum))
    }

    /// Gives `work` this backend's descriptor, and the number of syncs that began before it was open.
    pub(crate) fn with_descriptor<T>(
        &self,
        id: RelationId,
        work: impl FnOnce(&File, u64) -> T,
    ) -> Result<T> {
        self.with(id, "open", |sums| Ok(work(&sums.file.0, sums.syncs_before)))
    }
}
