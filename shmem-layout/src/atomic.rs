//! The atomics of the latch protocol. The model checker replaces this one module.

pub(crate) use core::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering, fence};

/// Entries of a frame set that any frame may take: enough to go down a tree with a few pages held.
pub(crate) const QUICK_ENTRIES: usize = 4;
/// Entries of a frame set that a frame maps to directly.
pub(crate) const NEAR_ENTRIES: usize = 8;
/// Entries of a frame set that take the overflow.
pub(crate) const FAR_ENTRIES: usize = crate::limits::MAX_HELD_PAGES;
/// The same for write-back, which holds one burst of pages at most.
pub(crate) const FAR_FLUSH_ENTRIES: usize = crate::limits::MAX_BURST_PAGES;
/// Bits in a visitors mask. Slots this far apart share a bit.
pub(crate) const VISITOR_BITS: usize = 64;
/// Pools that a slot keeps counters for.
pub(crate) const COUNTED_POOLS: usize = crate::limits::MAX_POOLS;
