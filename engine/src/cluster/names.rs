//! What the things in a segment are called.

use super::backend_kind::BackendKind;
use super::mapped::Cluster;
use crate::error::Error;
use pagepool_shmem::limits::{MAX_NAME, MAX_PATH};
use pagepool_shmem::{FrameId, PoolEntry, RelationEntry, RelationId, SlotId, Tag};
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;

/// What every temporary relation is called.
pub(crate) const TEMPORARY_LABEL: &str = "(temporary)";

/// The name of a pool.
pub fn pool_name(pool: &PoolEntry) -> String {
    String::from_utf8_lossy(pool.name.get(&mut [0; MAX_NAME])).into_owned()
}

impl Cluster {
    /// The name or path that the relation is known by, unless it is gone.
    pub fn relation_name(&self, id: RelationId) -> Option<String> {
        let segment = self.segment();
        let name = String::from_utf8_lossy(segment.paths.get(id.index())?.get(&mut [0; MAX_PATH]))
            .into_owned();
        segment.relation(id).map(|_| if name.is_empty() { TEMPORARY_LABEL.into() } else { name })
    }

    #[cold]
    pub(crate) fn relation_label(&self, id: RelationId) -> String {
        self.relation_name(id).unwrap_or_else(|| "(dropped)".into())
    }

    /// The absolute path that the relation's file is known by.
    pub(crate) fn path_of(&self, id: RelationId) -> PathBuf {
        let buffer = &mut [0; MAX_PATH];
        let path = self.segment().paths[id.index()].get(buffer);
        self.dir().path().join(OsStr::from_bytes(path))
    }

    /// Whether the relation is known by `path`, which is absolute or a name in the data directory.
    pub(crate) fn has_path(&self, id: RelationId, path: &[u8]) -> bool {
        let buffer = &mut [0; MAX_PATH];
        self.dir().shorten(self.segment().paths[id.index()].get(buffer)) == self.dir().shorten(path)
    }

    fn key_of(&self, path: &[u8]) -> u64 {
        xxhash_rust::xxh3::xxh3_64(self.dir().shorten(path))
    }

    /// For the holder of the table's lock: has the relation known by `path`.
    pub(crate) fn set_path(&self, id: RelationId, path: &[u8]) {
        self.segment().relations_by_path().list(id.index(), self.key_of(path));
        self.segment().paths[id.index()].set(path);
    }

    /// For the holder of the table's lock: the relations of any kind that are known by `path`.
    pub(crate) fn relations_at(
        &self,
        path: &[u8],
    ) -> impl Iterator<Item = (RelationId, &RelationEntry)> {
        let listed = self.segment().relations_by_path().find(self.key_of(path));
        let entries = listed.map(|index| &self.segment().relations[index]);
        entries.filter_map(move |entry| {
            Some((entry.id().filter(|&id| self.has_path(id, path))?, entry))
        })
    }

    #[cold]
    pub(crate) fn describe_frame(&self, frame: FrameId) -> String {
        match self.segment().descriptors[frame.index()].tag() {
            Tag::NONE => format!("frame {}", frame.0),
            tag => self.describe_page(tag),
        }
    }

    #[cold]
    pub(crate) fn describe_page(&self, tag: Tag) -> String {
        format!("block {} of relation {:?}", tag.block(), self.relation_label(tag.relation()))
    }

    #[cold]
    pub(crate) fn describe_backend(&self, id: SlotId) -> String {
        let slot = self.segment().slots.get(id.index());
        match slot.and_then(|slot| Some((BackendKind::of(slot)?, slot.pid.load(SeqCst)))) {
            Some((kind, pid)) => format!("{kind} with pid {pid} (slot {})", id.0),
            None => format!("slot {}", id.0),
        }
    }

    #[cold]
    pub(crate) fn file_error(
        &self,
        action: &'static str,
        id: RelationId,
        source: io::Error,
    ) -> Error {
        Error::io(action, self.path_of(id), source)
    }

    pub(crate) fn file_replaced(&self, id: RelationId) -> Error {
        Error::FileReplaced { relation: self.relation_label(id), path: self.path_of(id) }
    }

    pub(crate) fn file_changed(&self, id: RelationId) -> Error {
        Error::FileChanged { relation: self.relation_label(id), path: self.path_of(id) }
    }
}
