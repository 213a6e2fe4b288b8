//! A relation that stays open for as long as its handle, or a clone of it, lives.

use super::handles::Handles;
use super::parts::Relations;
use super::remove::Remover;
use crate::error::Result;
use crate::pages::{RelationPages, Strategy};
use crate::slots::Patience;
use crate::storage::{DirtyPages, Location};
use pagepool_shmem::{CopyUp, FileIdentity, RelationId};
use std::ops::Deref;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

/// An open relation. It dereferences to its pages.
#[derive(Clone)]
pub struct OpenRelation {
    pub(super) pages: RelationPages,
    pub(super) _lease: Rc<Lease>,
}

impl Deref for OpenRelation {
    type Target = RelationPages;

    #[inline(always)]
    fn deref(&self) -> &RelationPages {
        &self.pages
    }
}

impl OpenRelation {
    /// A clone whose misses reuse a ring of frames.
    pub fn with_strategy(&self, strategy: Strategy) -> Self {
        let mut twin = self.clone();
        twin.pages.set_strategy(strategy);
        twin
    }
}

/// Closes a relation when it is dropped.
pub(super) struct Lease {
    pub(super) id: RelationId,
    pub(super) is_by_path: bool,
    pub(super) handles: Rc<Handles>,
    pub(super) remover: Rc<Remover>,
}

impl Drop for Lease {
    fn drop(&mut self) {
        let (Handles { slot, files, timestamps, .. }, id) = (&*self.handles, self.id);
        if slot.cluster().is_local() {
            // It may have been removed already, and otherwise it goes with the backend.
            let _ = self.remover.forget_relation(id);
            files.set_nameless(id, None);
        }
        self.handles.close(id, || {
            // Other programs may use the file from now on. What fails here is left to a checkpoint.
            if self.is_by_path {
                let _ = self
                    .remover
                    .namer
                    .write_back
                    .write_back(&DirtyPages(slot).of(id), Patience::Try);
            }
            timestamps.outlast_tick(id);
        });
    }
}

/// Tells whether two handles, perhaps of different backends or segments, are of one relation.
#[derive(Clone, Copy, Debug)]
pub struct RelationKey {
    token: u64,
    id: RelationId,
    file: FileIdentity,
    /// Whether overlayfs may yet give the file another identity.
    may_be_copied_up: bool,
    reclaims: u64,
}

impl RelationKey {
    /// The key of a relation that is open.
    pub fn of(relation: &RelationPages) -> Self {
        let segment = relation.slot().segment();
        let entry = &segment.relations[relation.id().index()];
        Self {
            token: relation.slot().cluster().token(),
            id: relation.id(),
            file: entry.identity(),
            may_be_copied_up: entry.copy_up() != CopyUp::Never,
            reclaims: segment.header.reclaims.load(SeqCst),
        }
    }

    /// The name that the relation has now, after a rename.
    pub fn find_name(&self, relations: &Relations) -> Result<Option<String>> {
        let cluster = relations.slot.cluster();
        let known = cluster.relation_name(self.id).filter(|_| self.token == cluster.token());
        match known.as_ref().and_then(|it| Location::file_name_at(cluster.dir(), it.as_bytes())) {
            Some(name) => Ok(Some(name.to_owned())),
            None => relations.handles.files.find_name(self.file),
        }
    }

    /// A relation keeps its id, unless its entry is reclaimed or the daemon restarts. Then it is
    /// known by its file.
    pub fn matches(&self, later: &Self) -> bool {
        let has_same_file = self.file == later.file || self.may_be_copied_up;
        let is_same_segment = self.token == later.token;
        is_same_segment && self.id == later.id
            || (!is_same_segment || self.reclaims != later.reclaims) && has_same_file
    }
}
