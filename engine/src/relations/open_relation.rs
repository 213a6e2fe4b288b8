//! A relation that stays open for as long as its handle, or a clone of it, lives.

use super::handles::Handles;
use super::remove::Remover;
use crate::pages::{RelationPages, Strategy};
use crate::slots::Patience;
use crate::storage::DirtyPages;
use pagepool_shmem::{FileIdentity, RelationId};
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
                let _ = self.remover.write_back.write_back(&DirtyPages(slot).of(id), Patience::Try);
            }
            timestamps.outlast_tick(id);
        });
    }
}

/// Tells whether two handles, perhaps of different backends, are of one relation.
#[derive(Clone, Copy, Debug)]
pub struct RelationKey {
    /// The segment.
    pub token: u64,
    id: RelationId,
    file: FileIdentity,
    reclaims: u64,
}

impl RelationKey {
    /// The key of a relation that has just been opened.
    pub fn of(relation: &OpenRelation) -> Self {
        let segment = relation.slot().segment();
        Self {
            token: relation.slot().cluster().token(),
            id: relation.id(),
            file: segment.relations[relation.id().index()].identity.get(),
            reclaims: segment.header.reclaims.load(SeqCst),
        }
    }

    /// A relation whose entry was reclaimed in between has another id, and the same file.
    pub fn matches(&self, later: &Self) -> bool {
        let may_be_reclaimed = self.reclaims != later.reclaims && self.file == later.file;
        self.token == later.token && (self.id == later.id || may_be_reclaimed)
    }
}
