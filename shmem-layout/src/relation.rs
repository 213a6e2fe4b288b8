//! A relation's entry in the relation table.
//!
//! The entry describes a relation while `id` is non-zero. Entries are reused, so whoever reads one
//! without holding a page of the relation, or its lock, checks `id` afterwards.
//!
//! | transition | methods | its maker holds |
//! |---|---|---|
//! | create | `create`, `publish` | the table's lock, and for a file the directory's |
//! | open | `open` | the table's lock or the relation's |
//! | mark | those of [`LogState`] | the relation's lock, its frames and the directory's lock |
//! | resize | `grow`, `follow_file`; `decide`, `conclude` | the relation's lock, and the frames that go |
//! | rename | `begin_rename`, `end_rename` | the relation's lock and the directory's |
//! | drop | `decide`, `conclude` | the relation's lock, its frames, and for a file the directory's lock |

use crate::atomic::Ordering::{Relaxed, SeqCst};
use crate::atomic::{AtomicU8, AtomicU32, AtomicU64};
use crate::dirty_map::DirtyMap;
use crate::file_times::FileTimes;
use crate::ids::{PoolId, RelationId};
use crate::keyed::CacheFacts;
use crate::limits::MAX_PATH;
use crate::lock::Lock;
use crate::log_state::LogState;
use crate::sync_state::SyncState;
use crate::text::Text;

/// Ids that one entry has.
const GENERATIONS: u64 = u16::MAX as u64;

/// A name in the data directory, or an absolute path.
pub type RelationPath = Text<MAX_PATH>;

/// What tells one file from every other. Inode numbers alone are reused at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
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
    /// Remove the relation from the pool. What becomes of its file is the directory's matter.
    Forget,
}

impl Intent {
    /// The bytes that are left afterwards.
    pub fn length(self) -> u64 {
        match self {
            Intent::Truncate(length) => length,
            Intent::Forget => 0,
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

/// Where a relation's pages come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RelationKind {
    /// A file with a name or a path.
    File,
    /// A file with no name, which only one backend has.
    Temporary,
    /// A callback. The relation is known by its name.
    Loader,
    /// A callback that reads a file which its users write themselves. It is known by that file.
    Mirror,
    /// The values of a keyed cache. It is known by its name.
    Cache,
}

/// What a relation is created with.
#[derive(Clone, Copy)]
pub struct NewRelation {
    /// Where its pages come from.
    pub kind: RelationKind,
    /// Its file, or the one that it mirrors.
    pub identity: FileIdentity,
    /// Its length in bytes.
    pub length: u64,
    /// Pages that one call of its loader fills.
    pub run_pages: u32,
}

/// One relation.
#[repr(C, align(64))]
pub struct RelationEntry {
    id: AtomicU32,
    /// The first block that a truncate keeps loads away from, inverted so that zero is none.
    fence: AtomicU32,
    length: AtomicU64,
    intent: AtomicU64,
    lock: Lock,
    serial: AtomicU64,
    /// The value of `serial` when no backend had a handle with an id of this entry.
    serial_when_unheld: AtomicU64,
    /// The first byte of the file that may be in a hole.
    holes_from: AtomicU64,
    pool: AtomicU8,
    kind: AtomicU8,
    may_share_blocks: AtomicU8,
    is_leaving: AtomicU8,
    was_writable: AtomicU8,
    is_failing: AtomicU8,
    copy_up: AtomicU8,
    log: LogState,
    last_used: AtomicU64,
    renames: AtomicU32,
    run_pages: AtomicU32,
    wanted_pool: AtomicU32,
    stamp: AtomicU64,
    identity: StoredIdentity,
    syncs: SyncState,
    times: FileTimes,
    dirty: DirtyMap,
    cache: CacheFacts,
}

/// What it is.
impl RelationEntry {
    /// The relation that the entry describes now.
    #[inline]
    pub fn id(&self) -> Option<RelationId> {
        Some(self.id.load(SeqCst)).filter(|&id| id != 0).map(RelationId)
    }

    /// Counts the relations that it has described.
    #[inline]
    pub fn serial(&self) -> u64 {
        self.serial.load(SeqCst)
    }

    /// Where its pages come from.
    #[inline]
    pub fn kind(&self) -> RelationKind {
        use RelationKind::*;
        [File, Temporary, Loader, Mirror]
            .get(usize::from(self.kind.load(SeqCst)))
            .map_or(Cache, |it| *it)
    }

    /// Whether its pages are made by its users, and have no file to go to.
    #[inline]
    pub fn has_loader(&self) -> bool {
        !matches!(self.kind(), RelationKind::File | RelationKind::Temporary)
    }

    /// Which file it is.
    pub fn identity(&self) -> FileIdentity {
        self.identity.get()
    }

    /// Its length in bytes.
    #[inline]
    pub fn length(&self) -> u64 {
        self.length.load(SeqCst)
    }

    /// The same for the holder of a page, whose latch has ordered it already.
    #[inline(always)]
    pub fn length_under_latch(&self) -> u64 {
        self.length.load(Relaxed)
    }

    /// Pages that one call of its loader fills.
    #[inline]
    pub fn run_pages(&self) -> u32 {
        self.run_pages.load(SeqCst)
    }

    /// Held for every transition after its creation, but for most opens.
    #[inline]
    pub fn lock(&self) -> &Lock {
        &self.lock
    }

    /// Its part in the redo log.
    #[inline]
    pub fn log(&self) -> &LogState {
        &self.log
    }

    /// How much of its file is on disk.
    #[inline]
    pub fn syncs(&self) -> &SyncState {
        &self.syncs
    }

    /// Its file's timestamps.
    #[inline]
    pub fn times(&self) -> &FileTimes {
        &self.times
    }

    /// Where its dirty pages are.
    #[inline]
    pub fn dirty(&self) -> &DirtyMap {
        &self.dirty
    }

    /// For a keyed cache.
    #[inline]
    pub fn cache(&self) -> &CacheFacts {
        &self.cache
    }
}

/// Create and open.
impl RelationEntry {
    /// Whether the entry is free, and has an id that no handle has. `is_held` says whether any
    /// backend has a handle with one of its ids.
    pub fn is_reusable(&self, is_held: impl FnOnce() -> bool) -> bool {
        let ids_in_doubt = || self.serial() - self.serial_when_unheld.load(SeqCst);
        self.id().is_none()
            && self.lock.owner().is_none()
            && self.syncs.lock().owner().is_none()
            && (ids_in_doubt() < GENERATIONS || !is_held())
    }

    /// Fills this entry, which [`RelationEntry::is_reusable`] and is at `index`, and gives its next id.
    pub fn create(&self, index: u16, is_held: bool, new: NewRelation, pool: PoolId) -> RelationId {
        let serial = self.serial();
        if !is_held {
            self.serial_when_unheld.store(serial, SeqCst);
        }
        self.serial.store(serial + 1, SeqCst);
        self.kind.store(new.kind as u8, SeqCst);
        self.identity.set(new.identity);
        self.run_pages.store(new.run_pages, SeqCst);
        self.set_length(new.length);
        self.assign_to(pool);
        self.wish_for(0);
        self.set_stamp(0);
        self.set_space(false, false);
        let flags = [&self.is_leaving, &self.was_writable, &self.is_failing];
        flags.iter().for_each(|flag| flag.store(0, SeqCst));
        self.set_copy_up(CopyUp::Never);
        self.end_rename();
        self.call_off();
        self.set_fence(None);
        self.log.reset();
        self.syncs.reset();
        self.dirty.clear();
        self.cache.reset();
        RelationId::new(index, (serial % GENERATIONS) as u16 + 1)
    }

    /// Ends the creation: others see the relation from this store on.
    pub fn publish(&self, id: RelationId) {
        self.id.store(id.0, SeqCst);
    }

    /// Takes note of an open.
    pub fn open(&self, is_writable: bool) {
        self.was_writable.fetch_or(is_writable.into(), SeqCst);
    }

    /// Whether anybody has opened it for writing.
    pub fn was_writable(&self) -> bool {
        self.was_writable.load(SeqCst) != 0
    }

    /// Whether `id` may be opened without its lock, since it is neither being removed nor renamed.
    pub fn is_settled(&self, id: RelationId) -> bool {
        self.is_leaving.load(SeqCst) == 0
            && self.renames().is_some()
            && self.intent().is_none()
            && self.id() == Some(id)
    }

    /// The header's `relation_clock` when it was last opened or closed.
    pub fn last_used(&self) -> u64 {
        self.last_used.load(Relaxed)
    }

    /// Sets that.
    pub fn note_use(&self, now: u64) {
        self.last_used.store(now, Relaxed);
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

    /// Takes the copy that overlayfs has made for the relation's file.
    pub fn follow_copy_up(&self, copy: FileIdentity) {
        self.identity.set(copy);
    }
}

/// Resize, rename and drop, all for the holder of its lock.
impl RelationEntry {
    fn set_length(&self, length: u64) {
        self.length.store(length, SeqCst);
    }

    /// Shows others that its file has grown to `length`.
    pub fn grow(&self, length: u64) {
        self.set_length(length.max(self.length()));
    }

    /// Takes the length that another program has given its file.
    pub fn follow_file(&self, length: u64) {
        self.set_length(length);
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

    /// Says whether the entry is about to be reclaimed, if nobody has it open.
    pub fn set_leaving(&self, is_leaving: bool) {
        self.is_leaving.store(is_leaving.into(), SeqCst);
    }

    /// The change that is decided and not complete.
    pub fn intent(&self) -> Option<Intent> {
        match self.intent.load(SeqCst) {
            0 => None,
            1 => Some(Intent::Forget),
            word => Some(Intent::Truncate(word - 2)),
        }
    }

    /// Decides on a change, with one store.
    pub fn decide(&self, intent: Intent) {
        let word = match intent {
            Intent::Forget => 1,
            Intent::Truncate(length) => length + 2,
        };
        self.intent.store(word, SeqCst);
    }

    /// Takes back a decision of which nothing has been carried out.
    pub fn call_off(&self) {
        self.intent.store(0, SeqCst);
    }

    /// Shows others the length that the decided change leaves, even if its file is not done.
    pub fn show_intent(&self) {
        self.intent().inspect(|intent| self.set_length(intent.length()));
    }

    /// Ends the decided change, whose file and frames are done.
    pub fn conclude(&self) {
        self.show_intent();
        if self.holes_from.load(SeqCst) >= self.length() {
            self.holes_from.store(u64::MAX, SeqCst);
        }
        if self.intent() == Some(Intent::Forget) {
            self.id.store(0, SeqCst);
        }
        self.call_off();
    }

    /// Ends what a holder of its lock has left, after the intent, if any, was concluded.
    pub fn end_repair(&self) {
        if self.was_writable() {
            self.syncs.count_write();
        }
        self.set_leaving(false);
        self.set_fence(None);
    }

    /// A number that each rename raises, or `None` during one. A path that was read between two
    /// equal answers is the relation's own.
    pub fn renames(&self) -> Option<u32> {
        Some(self.renames.load(SeqCst)).filter(|count| count % 2 == 0)
    }

    /// Says that its path and its files may not agree.
    pub fn begin_rename(&self) {
        self.renames.fetch_or(1, SeqCst);
    }

    /// Says that they do.
    pub fn end_rename(&self) {
        let count = self.renames.load(SeqCst);
        self.renames.store(count.wrapping_add(count % 2), SeqCst);
    }
}

/// Its pool and its disk space.
impl RelationEntry {
    /// The pool that its pages are loaded into.
    #[inline]
    pub fn pool(&self) -> PoolId {
        PoolId(self.pool.load(SeqCst))
    }

    /// Sets that.
    pub fn assign_to(&self, pool: PoolId) {
        self.pool.store(pool.0, SeqCst);
    }

    /// The catalog's number for the pool that its loader asked for; zero for none.
    pub fn wanted_pool(&self) -> u32 {
        self.wanted_pool.load(SeqCst)
    }

    /// Sets that.
    pub fn wish_for(&self, oid: u32) {
        self.wanted_pool.store(oid, SeqCst);
    }

    /// For a mirror: a state of the file that its pages agree with, or zero.
    pub fn stamp(&self) -> u64 {
        self.stamp.load(SeqCst)
    }

    /// Sets that.
    pub fn set_stamp(&self, stamp: u64) {
        self.stamp.store(stamp, SeqCst);
    }

    /// Takes note of what is known of the file's disk space.
    pub fn set_space(&self, has_holes: bool, may_share_blocks: bool) {
        self.holes_from.store(if has_holes { 0 } else { u64::MAX }, SeqCst);
        self.may_share_blocks.store(may_share_blocks.into(), SeqCst);
    }

    /// Takes note of a hole that begins at `offset`.
    pub fn add_hole(&self, offset: u64) {
        self.holes_from.fetch_min(offset, SeqCst);
    }

    /// Whether the byte at `offset` may be in a hole.
    #[inline]
    pub fn may_be_hole(&self, offset: u64) -> bool {
        offset >= self.holes_from.load(SeqCst)
    }

    /// Whether a copy of the file may use the same blocks, so that an overwrite needs new ones.
    #[inline]
    pub fn may_share_blocks(&self) -> bool {
        self.may_share_blocks.load(Relaxed) != 0
    }

    /// Whether the last write to the file failed.
    pub fn is_failing(&self) -> bool {
        self.is_failing.load(SeqCst) != 0
    }

    /// Takes note of how a write to the file ended.
    pub fn note_write(&self, is_written: bool) {
        if self.is_failing() == is_written {
            self.is_failing.store((!is_written).into(), SeqCst);
        }
    }
}
