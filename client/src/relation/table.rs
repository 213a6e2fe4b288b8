//! The relation table: one entry for each file, however many names it has.

use super::found_file::FoundFile;
use super::location::{Location, TEMPORARY_LABEL};
use crate::cluster::Cluster;
use crate::locks::Locked;
use crate::session::Session;
use crate::wait::Wait;
use crate::{Error, Result};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::MAX_PATH;
use pagepool_shmem::{CopyUp, FileIdentity, RelationEntry, RelationId, Tag, Verdict};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

impl Cluster {
    /// The name or path that the relation is known by, unless it is gone.
    pub(crate) fn relation_name(&self, id: RelationId) -> Option<String> {
        let segment = self.segment();
        let name = String::from_utf8_lossy(segment.paths.get(id.index())?.get(&mut [0; MAX_PATH]))
            .into_owned();
        segment.relation(id).map(|_| if name.is_empty() { TEMPORARY_LABEL.into() } else { name })
    }
}

impl Session {
    #[cold]
    pub(crate) fn relation_label(&self, id: RelationId) -> String {
        self.cluster().relation_name(id).unwrap_or_else(|| "(dropped)".into())
    }

    /// How much of a page that this backend holds lies inside its relation.
    #[inline(always)]
    pub(crate) fn bytes_in_page(&self, tag: Tag) -> usize {
        let size = self.segment().page_size() as u64;
        let length = self.segment().relations[tag.relation().index()].length.load(Relaxed);
        length.saturating_sub(u64::from(tag.block()) * size).min(size) as usize
    }

    /// The absolute path that the relation's file is known by.
    pub(crate) fn path_of(&self, id: RelationId) -> PathBuf {
        let buffer = &mut [0; MAX_PATH];
        let path = self.segment().paths[id.index()].get(buffer);
        self.cluster().dir().path().join(OsStr::from_bytes(path))
    }

    /// Whether [`Session::path_of`] would give `path`.
    pub(super) fn has_path(&self, id: RelationId, path: &Path) -> bool {
        let buffer = &mut [0; MAX_PATH];
        let known = Path::new(OsStr::from_bytes(self.segment().paths[id.index()].get(buffer)));
        known == path || Ok(known) == path.strip_prefix(self.cluster().dir().path())
    }

    /// For the holder of the table's lock: the entry of the file that was found at `location`. With
    /// `is_mirror` it is that of the file's mirror.
    pub(crate) fn find_entry(
        &self,
        location: &Location,
        found: &FoundFile,
        is_mirror: bool,
    ) -> Option<RelationId> {
        let path = self.cluster().dir().path().join(OsStr::from_bytes(&location.bytes));
        let entries = self.segment().used_relations().iter();
        let entries = entries.filter_map(|entry| Some((entry.id()?, entry)));
        let mut entries = entries.filter(|(_, entry)| entry.has_loader() == is_mirror);
        let exact = entries.clone().find(|(_, entry)| entry.identity.get() == found.identity);
        let (id, entry) = exact.or_else(|| {
            entries.find(|&(id, entry)| found.belongs_to(entry) && self.has_path(id, &path))
        })?;
        if exact.is_none() {
            entry.identity.set(found.identity);
            // It is most likely the same, but only the bytes can tell.
            entry.times.raise_standing(Verdict::Doubtful);
        }
        if entry.copy_up() == CopyUp::GetsNewInode && !self.has_path(id, &path) {
            // Its names would part at a copy-up, and one relation cannot follow both.
            entry.set_copy_up(CopyUp::Never);
        }
        Some(id)
    }

    pub(crate) fn lock_relation_table(&self, wait: &mut Wait) -> Result<Locked<'_>> {
        // An entry is published by its last store, so a death leaves nothing half made.
        let lock = &self.segment().header.relations_lock.0;
        self.lock_without_repair(wait, lock, &|| "the relation table".into())
    }

    /// For the holder of the table's lock, or the only user of a local segment. `complete` fills in
    /// what else has to be there before anybody sees the entry.
    pub(crate) fn add_entry(
        &self,
        location: &Location,
        identity: FileIdentity,
        (length, run_pages): (u64, u32),
        complete: impl FnOnce(&RelationEntry),
    ) -> Result<RelationId> {
        let (segment, pool) = (self.segment(), self.pool_for(&location.bytes)?);
        let is_held = |index| !segment.id_holders(index).is_empty();
        let mut entries = segment.relations.iter().enumerate();
        let Some((index, entry)) = entries.find(|&(index, it)| it.is_reusable(|| is_held(index)))
        else {
            let limit = segment.geometry.max_relations;
            return Err(Error::LimitReached {
                what: "relation entries",
                limit,
                setting: "max_relations",
            });
        };
        segment.header.relations_used.fetch_max(index as u32 + 1, SeqCst);
        let id = entry.next_id(index as u16, is_held(index));
        segment.openers(index).clear();
        segment.paths[index].set(&location.bytes);
        entry.reset(identity, length, run_pages, pool);
        self.note_use(id);
        complete(entry);
        point(Point::RelationFilled);
        entry.set_id(Some(id));
        point(Point::RelationPublished);
        Ok(id)
    }
}
