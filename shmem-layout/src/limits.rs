//! The bounds of everything in the segment.

use core::ops::RangeInclusive;

/// Frames in a segment.
pub const FRAMES: RangeInclusive<u32> = 1..=1 << 28;
/// Bytes in a page; a power of two.
pub const PAGE_SIZE: RangeInclusive<u32> = 4096..=65536;
/// Client slots.
pub const MAX_BACKENDS: RangeInclusive<u32> = 1..=4096;
/// Relations known at one time.
pub const MAX_RELATIONS: RangeInclusive<u32> = 1..=65536;
/// Whole pages that a batch can change.
pub const BATCH_PAGES: RangeInclusive<u32> = 1..=1024;
/// Bytes in one file of the redo log.
pub const LOG_FILE_BYTES: RangeInclusive<u64> = 4096..=1 << 30;
/// Distinct pages that one backend can hold in each of the three ways: pinned, shared, exclusive.
pub const MAX_HELD_PAGES: usize = 1024;
/// Pages that are read or written in one go.
pub const MAX_BURST_PAGES: usize = 128;
/// Loaders that may run inside each other in one backend.
pub const MAX_NESTED_LOADS: usize = 8;
/// Bytes that one call of a loader fills.
pub const MAX_RUN_BYTES: u64 = 1 << 30;
/// Bytes in a key of a cache. It has to fit in the smallest page, with room to spare.
pub const MAX_KEY: usize = 2048;
/// Locks over the keys of all caches.
pub const KEY_LOCKS: usize = 256;
/// Rows of the table of loads for the keys of caches.
pub const KEY_LOAD_ROWS: usize = 256;
/// Rows for the runs of loaders, which come after those.
pub const RUN_LOAD_ROWS: usize = 64;
/// Loads that can be under way for the keys or runs that hash to one row.
pub const LOADS_PER_ROW: usize = 24;
/// Groups of keys that can have a counter of their own.
pub const GENERATIONS: usize = 4096;
/// Entries in the pool table: a power of two, so that an index needs no bounds check.
pub const MAX_POOLS: usize = 128;
/// The fewest frames that a named pool has.
pub const MIN_POOL_FRAMES: u32 = 16;
/// Frames beyond `shared_buffers`, for misses in a pool whose pages cannot be written.
pub const SPARE_FRAMES: u32 = 32;
/// Bytes in the path of a relation.
pub const MAX_PATH: usize = 1020;
/// Bytes in the name of a file.
pub const MAX_FILE_NAME: usize = 255;
/// Bytes in the name of a pool or a policy.
pub const MAX_NAME: usize = 63;
/// Bytes in the list of policy libraries, and in that of their policies.
pub const MAX_LIBRARY_TEXT: usize = 4096;
/// Pages in a relation. The last block number is kept to mean "none".
pub const MAX_BLOCKS: u32 = u32::MAX - 1;
/// Slots below the clients' that are kept for the daemon's children.
pub const LOW_RESERVED_SLOTS: u32 = 8;
/// Slots above the clients' for the same purpose. A writer scans slots only up to the highest one
/// ever taken, so these cost nothing until there are many pools.
pub const HIGH_RESERVED_SLOTS: u32 = 88;
/// Recordings of accesses at one time.
pub const MAX_TAPS: usize = 4;
/// Locks over the page table.
pub const TABLE_PARTITIONS: usize = 16;
