//! The start of the segment: what it is, how large, and its global state.

use crate::allocator::Index;
use crate::atomic::Ordering::SeqCst;
use crate::atomic::{AtomicU32, AtomicU64};
use crate::directory::DirectoryState;
use crate::ids::SlotId;
use crate::limits::{
    self, HIGH_RESERVED_SLOTS, LOW_RESERVED_SLOTS, MAX_LIBRARY_TEXT, MAX_TAPS, TABLE_PARTITIONS,
};
use crate::lock::Lock;
use crate::redo::RedoState;
use crate::relation::StoredIdentity;
use crate::tap::Tap;
use crate::text::Text;
use core::ops::Range;

/// The settings that fix a segment's layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// Frames in all pools together.
    pub frames: u32,
    /// Bytes in a page.
    pub page_size: u32,
    /// Slots for clients.
    pub max_backends: u32,
    /// Entries in the relation table.
    pub max_relations: u32,
    /// Whole pages that an undo log can save.
    pub batch_pages: u32,
}

impl Geometry {
    /// Whether every field is within [`limits`].
    pub fn is_valid(&self) -> bool {
        limits::FRAMES.contains(&self.frames)
            && limits::PAGE_SIZE.contains(&self.page_size)
            && self.page_size.is_power_of_two()
            && limits::MAX_BACKENDS.contains(&self.max_backends)
            && limits::MAX_RELATIONS.contains(&self.max_relations)
            && limits::BATCH_PAGES.contains(&self.batch_pages)
    }

    /// All slots, the reserved ones included.
    pub fn slots(&self) -> u32 {
        self.client_slots().end + HIGH_RESERVED_SLOTS
    }

    /// The slots for clients. Only these have an undo log.
    pub fn client_slots(&self) -> Range<u32> {
        LOW_RESERVED_SLOTS..LOW_RESERVED_SLOTS + self.max_backends
    }
}

/// Where a segment is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Serving.
    Open = 1,
    /// A new daemon is comparing it with the disk. A client waits for that before it attaches.
    Reviewing = 2,
    /// Serving the clients that it has, and taking no new ones.
    Draining = 3,
    /// Being flushed for a stop: no change may begin.
    Closing = 4,
    /// Finished. A forked child's blanked copy reads as this too.
    Retired = 0,
}

/// A lock on a cache line of its own.
#[repr(C, align(64))]
pub struct PaddedLock(pub Lock);

/// The segment's first bytes. `magic` and `fingerprint` keep their place in every version.
#[repr(C, align(64))]
pub struct Header {
    /// Written last, so a half-made segment has none.
    pub(crate) magic: AtomicU64,
    pub(crate) fingerprint: AtomicU64,
    /// Names this segment in its data directory's lock file.
    pub token: AtomicU64,
    /// A [`Phase`] in the low byte, and while it is closing, the slot that closes it.
    phase: AtomicU32,
    /// One more than the highest slot ever taken.
    pub slots_used: AtomicU32,
    /// One more than the highest relation entry ever taken.
    pub relations_used: AtomicU32,
    /// No relation entry below this one is likely to be free.
    pub first_free_relation: AtomicU32,
    pub(crate) geometry: [AtomicU32; 5],
    /// How long any wait may last, unless a backend sets its own.
    pub lock_timeout_ms: AtomicU64,
    /// The lock file of the data directory that the segment serves.
    pub lock_file: StoredIdentity,
    /// When that file last changed, which shows a directory restored in place.
    pub lock_file_changed: AtomicU64,
    /// That directory, for people.
    pub data_dir: crate::relation::RelationPath,
    /// The policy libraries that each backend loads, a path to a line.
    pub libraries: Text<MAX_LIBRARY_TEXT>,
    /// What they held when the segment was made, a policy to a line.
    pub external_policies: Text<MAX_LIBRARY_TEXT>,
    /// Held to take an entry of the relation table, or to use its indexes.
    pub relations_lock: PaddedLock,
    /// Held to change the catalog, or to make the segment follow it.
    pub catalog_lock: PaddedLock,
    /// The segment may not match the catalog, or a dead backend may have left a truncate or drop.
    pub is_unsettled: AtomicU32,
    /// Set while all pools are locked and frames move between them.
    pub layout_is_changing: AtomicU32,
    /// Whether relations are opened for direct I/O.
    pub direct_io: AtomicU32,
    /// Frames that the default pool keeps.
    pub default_pool_minimum: AtomicU32,
    /// Frames wanted for the recycle pool.
    pub recycle_frames: AtomicU32,
    /// Frames of each backend's own, for temporary relations.
    pub temp_frames: AtomicU32,
    /// How far the users' log is known to be flushed.
    pub flushed_lsn: AtomicU64,
    /// Counts files made in or removed from the data directory.
    pub directory_changes: AtomicU64,
    /// The value of `directory_changes` that a sync has covered.
    pub directory_synced: AtomicU64,
    /// An earlier segment was lost, and may have left files in the data directory unsynced.
    pub has_unsynced_legacy: AtomicU32,
    /// Counts the times that a relation was opened or closed.
    pub relation_clock: AtomicU64,
    /// Counts the relation entries that were reclaimed.
    pub reclaims: AtomicU64,
    /// Somebody has found no free slot, so a process that has an idle one to spare gives it up.
    pub is_slot_wanted: AtomicU32,
    /// The last number that was given to a load of a key, or to a process that loads.
    pub load_numbers: AtomicU64,
    /// The names in the data directory.
    pub directory: DirectoryState,
    /// The redo log.
    pub redo: RedoState,
    /// The recordings of accesses.
    pub taps: [Tap; MAX_TAPS],
    /// By partition.
    pub table_locks: [PaddedLock; TABLE_PARTITIONS],
    pub(crate) index: Index,
}

fn closing_by(closer: SlotId) -> u32 {
    Phase::Closing as u32 | closer.link() << 8
}

impl Header {
    /// The phase. A writer reads it after claiming, and a stop reads the claims after setting it.
    #[inline]
    pub fn phase(&self) -> Phase {
        match self.phase.load(SeqCst) as u8 {
            1 => Phase::Open,
            2 => Phase::Reviewing,
            3 => Phase::Draining,
            4 => Phase::Closing,
            _ => Phase::Retired,
        }
    }

    /// Whether a change may begin.
    #[inline]
    pub fn takes_changes(&self) -> bool {
        matches!(self.phase(), Phase::Open | Phase::Reviewing | Phase::Draining)
    }

    /// Sets the phase. A retired segment stays retired.
    pub fn set_phase(&self, phase: Phase) {
        let unless_retired = |old| (old != Phase::Retired as u32).then_some(phase as u32);
        let _ = self.phase.fetch_update(SeqCst, SeqCst, unless_retired);
    }

    /// Begins to close the segment on behalf of `closer`, unless it is retired.
    pub fn begin_closing(&self, closer: SlotId) {
        let unless_retired = |old| (old != Phase::Retired as u32).then_some(closing_by(closer));
        let _ = self.phase.fetch_update(SeqCst, SeqCst, unless_retired);
    }

    /// Moves on to `phase`. `false` if the closing was called off, so that changes may have begun.
    pub fn end_closing(&self, closer: SlotId, phase: Phase) -> bool {
        self.phase.compare_exchange(closing_by(closer), phase as u32, SeqCst, SeqCst).is_ok()
    }

    /// Opens the segment again if it is closing.
    pub fn call_off_closing(&self) {
        let if_closing = |old| (old as u8 == Phase::Closing as u8).then_some(Phase::Open as u32);
        let _ = self.phase.fetch_update(SeqCst, SeqCst, if_closing);
    }

    pub(crate) fn open(&self) {
        self.phase.store(Phase::Open as u32, SeqCst);
    }
}
