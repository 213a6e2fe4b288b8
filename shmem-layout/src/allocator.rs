//! Carves the segment into named regions, in the manner of PostgreSQL's `ShmemInitStruct`.

use crate::atomic::Ordering::SeqCst;
use crate::atomic::{AtomicU8, AtomicU32, AtomicU64};
use crate::descriptor::{Descriptor, FrameExtra};
use crate::generations::GenerationEntry;
use crate::header::Header;
use crate::keyed::KeyLock;
use crate::load::Registration;
use crate::pool::PoolEntry;
use crate::relation::{RelationEntry, RelationPath};
use crate::slot::Slot;
use crate::text::Text;

const MAX_REGIONS: usize = 18;
const MAX_REGION_NAME: usize = 28;

/// A type that may live in the segment.
///
/// # Safety
///
/// It consists of atomics and padding only, so that any bytes are a valid value and a shared
/// reference to it tolerates writes by other processes.
pub(crate) unsafe trait Shared: Sync {}

macro_rules! shared {
    ($($name:ty),*) => {$(
        // SAFETY: every field of this type, at any depth, is an atomic integer.
        unsafe impl Shared for $name {}
    )*};
}
shared!(
    AtomicU8,
    AtomicU32,
    AtomicU64,
    Descriptor,
    FrameExtra,
    KeyLock,
    Registration,
    GenerationEntry,
    PoolEntry,
    RelationEntry,
    RelationPath,
    Slot
);

#[repr(C)]
struct Region {
    name: Text<MAX_REGION_NAME>,
    offset: AtomicU64,
    size: AtomicU64,
}

/// The regions made so far.
#[repr(C)]
pub(crate) struct Index {
    count: AtomicU32,
    regions: [Region; MAX_REGIONS],
}

/// Where a region that follows `end` starts.
pub(crate) fn place_after(end: u64, align: u64) -> u64 {
    end.next_multiple_of(align.max(64))
}

impl Index {
    fn regions(&self) -> &[Region] {
        &self.regions[..MAX_REGIONS.min(self.count.load(SeqCst) as usize)]
    }

    /// The offset and size of the region `name`.
    pub(crate) fn find(&self, name: &str) -> Option<(u64, u64)> {
        let named =
            |region: &&Region| region.name.get(&mut [0; MAX_REGION_NAME]) == name.as_bytes();
        let region = self.regions().iter().find(named)?;
        Some((region.offset.load(SeqCst), region.size.load(SeqCst)))
    }

    /// The offset of the region `name`, and whether it was there already. Only the process that
    /// formats a segment makes regions, so this takes no lock.
    pub(crate) fn init_struct(&self, name: &str, size: u64, align: u64) -> Option<(u64, bool)> {
        if let Some((offset, found_size)) = self.find(name) {
            return (found_size == size).then_some((offset, true));
        }
        let end_of = |last: &Region| last.offset.load(SeqCst) + last.size.load(SeqCst);
        let end = self.regions().last().map_or(size_of::<Header>() as u64, end_of);
        let offset = place_after(end, align);
        let region = self.regions.get(self.regions().len())?;
        region.name.set(name.as_bytes());
        region.offset.store(offset, SeqCst);
        region.size.store(size, SeqCst);
        self.count.fetch_add(1, SeqCst);
        Some((offset, false))
    }
}
