//! A relation's entry in the relation table.
//!
//! The entry describes a relation while `id` is non-zero. Entries are reused, so whoever reads one
//! without holding a page of the relation, or its lock, checks `id` afterwards.

use crate::atomic::Ordering::SeqCst;
use crate::atomic::{AtomicU8, AtomicU32, AtomicU64};
use crate::dirty_map::DirtyMap;
use crate::file_times::FileTimes;
use crate::ids::{PoolId, RelationId};
use crate::keyed::CacheFacts;
use crate::limits::MAX_PATH;
use crate::lock::Lock;
use crate::text::Text;

/// Ids that one entry has.
const GENERATIONS: u64 = u16::MAX as u64;

/// A name in the data directory, or an absolute path.
pub type RelationPath = Text<MAX_PATH>;

/// What tells one file from every other. Inode numbers alone are reused at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileIdentity {
    /// The file system.
    pub device: u64,
    /// The inode number.
    pub inode: u64,
    /// The inode's generation or birth time, whichever the file system has.
    pub incarnation: u64,
}

#[repr(C)]
pub struct StoredIdentity([AtomicU64; 3]);

impl StoredIdentity {
    pub fn get(&self) -> FileIdentity {
        let [device, inode, incarnation] = self.0.each_ref().map(|word| word.load(SeqCst));
        FileIdentity { device, inode, incarnation }
    }

    pub fn set(&self, identity: FileIdentity) {
        let values = [identity.device, identity.inode, identity.incarnation];
        self.0.iter().zip(values).for_each(|(word, value)| word.store(value, SeqCst));
    }
}

/// A change that is decided: if its maker dies, others complete it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// Shrink to this many bytes.
    Truncate(u64),
    /// Remove the relation and its file.
    Drop,
    /// Remove the relation, whose pages are all written, and keep its file.
    Forget,
}

impl Intent {
    /// The bytes that are left afterwards.
    pub fn length(self) -> u64 {
        match self {
            Intent::Truncate(length) => length,
            Intent::Drop | Intent::Forget => 0,
        }
    }
}

/// What becomes of a file's identity if overlayfs copies it up, as it does before the first change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyUp {
    /// It is on another file system, or has been opened for writing.
    Never = 0,
    /// It keeps its inode number and gets a new birth time.
    KeepsInode = 1,
    /// It has hard links, so the name that is copied up gets a new inode number too.
    GetsNewInode = 2,
}

/// One relation.
#[repr(C, align(64))]
pub struct RelationEntry {
    id: AtomicU32,
    /// The first block that a truncate keeps loads away from, inverted so that zero is none.
    fence: AtomicU32,
    /// Its length in bytes.
    pub length: AtomicU64,
    intent: AtomicU64,
    /// Held to change the length or to drop.
    pub lock: Lock,
    /// Counts the relations that it has described.
    pub serial: AtomicU64,
    /// The value of `serial` when no backend had a handle with an id of this entry.
    serial_when_unheld: AtomicU64,
    /// The header's `relation_clock` when it was last opened or closed.
    pub last_used: AtomicU64,
    /// The first byte of the file that may be in a hole.
    pub holes_from: AtomicU64,
    /// The holder of `lock` is about to reclaim the entry, if nobody has it open.
    pub is_leaving: AtomicU8,
    /// Somebody has opened it for writing.
    pub was_writable: AtomicU8,
    /// The last write to the file failed.
    pub is_failing: AtomicU8,
    /// The directory that names the file has been synced.
    pub name_is_synced: AtomicU8,
    copy_up: AtomicU8,
    /// The pool that its pages are loaded into.
    pub pool: AtomicU32,
    /// What stands for it in the redo log; zero if it is not logged.
    pub log_number: AtomicU64,
    /// Its pages have checksums.
    pub has_sums: AtomicU8,
    /// The holder of `lock` is changing its mark, so those two may be out of date.
    pub is_mark_unsettled: AtomicU8,
    /// The holder of `lock` is replaying the log onto its file.
    pub needs_replay: AtomicU8,
    /// Which file it is.
    pub identity: StoredIdentity,
    /// Counts changes to the file.
    pub writes: AtomicU64,
    /// The value of `writes` that a sync has covered.
    pub synced: AtomicU64,
    /// A value of `writes` up to which all that is unsynced is the work of others than this segment.
    pub inherited: AtomicU64,
    /// Held during a sync, since Linux reports a failure to only one of two that overlap.
    pub sync_lock: Lock,
    /// The number of the last sync that began.
    pub syncs_begun: AtomicU64,
    /// The number of the first sync whose result is not known; zero for none.
    pub unresolved_sync: AtomicU64,
    /// The error number of a failed sync. It sticks.
    pub sync_error: AtomicU32,
    /// Pages that one call of its loader fills; zero for a file.
    pub run_pages: AtomicU32,
    /// The catalog's number for the pool that its loader asked for; zero for none.
    pub wanted_pool: AtomicU32,
    /// For a loader that mirrors a file: a state of the file that its pages agree with, or zero.
    pub stamp: AtomicU64,
    /// The file's timestamps.
    pub times: FileTimes,
    /// Where its dirty pages are.
    pub dirty: DirtyMap,
    /// For a keyed cache.
    pub cache: CacheFacts,
}

impl RelationEntry {
    /// The relation that the entry describes now.
    #[inline]
    pub fn id(&self) -> Option<RelationId> {
        Some(self.id.load(SeqCst)).filter(|&id| id != 0).map(RelationId)
    }

    /// Whether a loader makes its pages.
    #[inline]
    pub fn has_loader(&self) -> bool {
        self.run_pages.load(SeqCst) != 0
    }

    /// Whether the entry is free, and has an id that no handle has. `is_held` says whether any
    /// backend has a handle with one of its ids.
    pub fn is_reusable(&self, is_held: impl FnOnce() -> bool) -> bool {
        let ids_in_doubt = || self.serial.load(SeqCst) - self.serial_when_unheld.load(SeqCst);
        self.id().is_none()
            && self.lock.owner().is_none()
            && self.sync_lock.owner().is_none()
            && (ids_in_doubt() < GENERATIONS || !is_held())
    }

    /// Takes the next id of this entry, which [`RelationEntry::is_reusable`] and is at `index`.
    pub fn next_id(&self, index: u16, is_held: bool) -> RelationId {
        let serial = self.serial.load(SeqCst);
        if !is_held {
            self.serial_when_unheld.store(serial, SeqCst);
        }
        self.serial.store(serial + 1, SeqCst);
        RelationId::new(index, (serial % GENERATIONS) as u16 + 1)
    }

    /// Whether this segment has changed the file since the last sync.
    pub fn has_unsynced_changes(&self) -> bool {
        self.writes.load(SeqCst) > self.synced.load(SeqCst).max(self.inherited.load(SeqCst))
    }

    /// Takes note that somebody else may have changed the file and not synced it.
    pub fn inherit_changes(&self) {
        let before = self.writes.fetch_add(1, SeqCst);
        if before <= self.synced.load(SeqCst).max(self.inherited.load(SeqCst)) {
            self.inherited.store(before + 1, SeqCst);
        }
    }

    /// Whether a sync has failed, or its result is not known.
    pub fn has_sync_trouble(&self) -> bool {
        self.sync_error.load(SeqCst) != 0 || self.unresolved_sync.load(SeqCst) != 0
    }

    /// What a copy-up would do to the file.
    pub fn copy_up(&self) -> CopyUp {
        match self.copy_up.load(SeqCst) {
            0 => CopyUp::Never,
            1 => CopyUp::KeepsInode,
            _ => CopyUp::GetsNewInode,
        }
    }

    /// Sets that.
    pub fn set_copy_up(&self, copy_up: CopyUp) {
        self.copy_up.store(copy_up as u8, SeqCst);
    }

    /// Prepares a free entry.
    pub fn reset(&self, identity: FileIdentity, length: u64, run_pages: u32, pool: PoolId) {
        self.run_pages.store(run_pages, SeqCst);
        self.wanted_pool.store(0, SeqCst);
        self.stamp.store(0, SeqCst);
        self.identity.set(identity);
        self.length.store(length, SeqCst);
        self.pool.store(pool.0.into(), SeqCst);
        let flags = [&self.is_leaving, &self.was_writable, &self.is_failing, &self.name_is_synced];
        let of_log = [&self.has_sums, &self.is_mark_unsettled, &self.needs_replay];
        flags.iter().chain(&of_log).for_each(|flag| flag.store(0, SeqCst));
        self.log_number.store(0, SeqCst);
        self.set_copy_up(CopyUp::Never);
        self.holes_from.store(u64::MAX, SeqCst);
        self.dirty.clear();
        self.cache.reset();
        self.set_intent(None);
        self.set_fence(None);
        self.synced.store(self.writes.load(SeqCst), SeqCst);
        self.unresolved_sync.store(0, SeqCst);
        self.sync_error.store(0, SeqCst);
    }

    /// Publishes the entry, or frees it.
    pub fn set_id(&self, id: Option<RelationId>) {
        self.id.store(id.map_or(0, |id| id.0), SeqCst);
    }

    /// Whether a truncate or drop under way may remove or cut `block`.
    #[inline]
    pub fn is_fenced(&self, block: u32) -> bool {
        block >= !self.fence.load(SeqCst)
    }

    /// Keeps loads away from `first` and later blocks, or from none.
    pub fn set_fence(&self, first: Option<u32>) {
        self.fence.store(!first.unwrap_or(u32::MAX), SeqCst);
    }

    /// The change that is decided and not complete.
    pub fn intent(&self) -> Option<Intent> {
        match self.intent.load(SeqCst) {
            0 => None,
            1 => Some(Intent::Drop),
            2 => Some(Intent::Forget),
            word => Some(Intent::Truncate(word - 3)),
        }
    }

    /// Decides a change, or marks it complete, with one store.
    pub fn set_intent(&self, intent: Option<Intent>) {
        let word = match intent {
            None => 0,
            Some(Intent::Drop) => 1,
            Some(Intent::Forget) => 2,
            Some(Intent::Truncate(length)) => length + 3,
        };
        self.intent.store(word, SeqCst);
    }
}
