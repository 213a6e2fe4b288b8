//! What the backends share about the names in the data directory.

use crate::atomic::Ordering::SeqCst;
use crate::atomic::{AtomicU32, AtomicU64};
use crate::ids::RelationId;
use crate::limits::MAX_FILE_NAME;
use crate::lock::Lock;
use crate::text::Text;

/// The ids of a relation's main fork and overflow fork, as far as it has them.
pub type ForkIds = [Option<RelationId>; 2];

/// The directory's lock, and what the next holder needs if the last one has died.
#[repr(C, align(64))]
pub struct DirectoryState {
    lock: Lock,
    registry_edition: AtomicU64,
    registry_end: AtomicU64,
    is_decided: AtomicU32,
    removed: [AtomicU32; 2],
    moved: [AtomicU32; 2],
    from: Text<MAX_FILE_NAME>,
    to: Text<MAX_FILE_NAME>,
}

/// A drop or a rename.
#[derive(Clone, Copy)]
pub struct NameChange<'a> {
    /// The name that goes.
    pub from: &'a str,
    /// For a rename, the name that the relation gets.
    pub to: Option<&'a str>,
    /// What is dropped, or replaced.
    pub removed: ForkIds,
    /// What is known by `from`, and will be known by `to`.
    pub moved: ForkIds,
}

fn load(ids: &[AtomicU32; 2]) -> ForkIds {
    ids.each_ref().map(|id| Some(id.load(SeqCst)).filter(|&id| id != 0).map(RelationId))
}

impl DirectoryState {
    /// Held to enter a file in the relation table, and to create, mark, rename or drop one.
    pub fn lock(&self) -> &Lock {
        &self.lock
    }

    /// Which registry the directory has, and how many of its bytes count. Zeros until it has been read.
    pub fn registry(&self) -> (u64, u64) {
        (self.registry_edition.load(SeqCst), self.registry_end.load(SeqCst))
    }

    /// Sets that.
    pub fn set_registry(&self, (edition, end): (u64, u64)) {
        self.registry_edition.store(edition, SeqCst);
        self.registry_end.store(end, SeqCst);
    }

    /// For the holder of the lock, of the relations' locks and of the removed forks' frames: decides on
    /// `change`, with its last store.
    pub fn decide(&self, change: &NameChange<'_>) {
        self.from.set(change.from.as_bytes());
        self.to.set(change.to.unwrap_or_default().as_bytes());
        let words = self.removed.iter().chain(&self.moved);
        for (word, id) in words.zip(change.removed.iter().chain(&change.moved)) {
            word.store(id.map_or(0, |id| id.0), SeqCst);
        }
        self.is_decided.store(1, SeqCst);
    }

    /// The change that is decided and not complete.
    pub fn pending<'b>(&self, room: &'b mut [[u8; MAX_FILE_NAME]; 2]) -> Option<NameChange<'b>> {
        let [from, to] = room;
        (self.is_decided.load(SeqCst) != 0).then(|| NameChange {
            from: str::from_utf8(self.from.get(from)).unwrap_or_default(),
            to: str::from_utf8(self.to.get(to)).ok().filter(|to| !to.is_empty()),
            removed: load(&self.removed),
            moved: load(&self.moved),
        })
    }

    /// Whether that change removes or renames `id`, whose entry may not show it yet.
    pub fn is_changing(&self, id: RelationId) -> bool {
        self.is_decided.load(SeqCst) != 0
            && [&self.removed, &self.moved].into_iter().flat_map(load).any(|it| it == Some(id))
    }

    /// Ends that change, or takes it back.
    pub fn conclude(&self) {
        self.is_decided.store(0, SeqCst);
    }
}
