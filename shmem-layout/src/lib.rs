//! The shared-memory segment of pagepool. This crate is an implementation detail of `pagepool`
//! and has no stable interface of its own.
//!
//! It is `no_std` without `alloc`, so nothing here can use a heap, and nothing here waits: a step
//! that cannot go on says who is in the way, and the caller decides how to sleep.
//!
//! Invariants of the whole segment:
//!
//! 1. It holds offsets and indexes, never pointers, and all zeros is a valid value of every type.
//! 2. Descriptors are the truth. The page table, free lists and policy state are derived.
//! 3. Every lock and claim names its owner by slot, so [`Segment::reap`] can undo a process that
//!    died between any two instructions.
#![no_std]

#[allow(unsafe_code)]
mod allocator;
mod atomic;
pub mod crash;
mod descriptor;
mod directory;
mod dirty_map;
mod file_times;
mod frame_set;
mod generations;
mod header;
mod ids;
mod keyed;
mod latch;
pub mod limits;
mod load;
mod lock;
mod log_state;
mod pool;
#[allow(unsafe_code)]
mod reap;
#[allow(unsafe_code)]
mod redo;
mod relation;
mod relation_facts;
mod relation_index;
#[allow(unsafe_code)]
mod segment;
mod slot;
mod slot_set;
mod sync_state;
#[allow(unsafe_code)]
mod table;
mod tap;
mod text;
#[allow(unsafe_code)]
mod undo;

pub use descriptor::{ClaimKind, Descriptor, Flag, FrameExtra, State};
pub use directory::{DirectoryState, ForkIds, NameChange};
pub use dirty_map::DirtyMap;
pub use file_times::{FileTimes, Times, Verdict};
pub use frame_set::Entry;
pub use header::{Geometry, Header, Phase};
pub use ids::{FrameId, Origin, PoolId, RelationId, SlotId, Tag};
pub use keyed::{CacheFacts, KeyLock};
pub use latch::{Denial, Holder, Latches};
pub use load::Registration;
pub use lock::Lock;
pub use log_state::LogState;
pub use pool::{FreeList, PoolEntry};
pub use redo::{RedoRing, RedoState};
pub use relation::{
    CopyUp, FileIdentity, Intent, NewRelation, RelationEntry, RelationKind, RelationPath,
};
pub use relation_index::RelationIndex;
pub use segment::{FINGERPRINT, Segment, SegmentError};
pub use slot::{Counter, Mode, PoolCounters, Slot};
pub use slot_set::SlotSet;
pub use sync_state::SyncState;
pub use table::PageTable;
pub use tap::{Tap, set_tap};
pub use undo::UndoLog;
