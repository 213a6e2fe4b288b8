//! A typed view of a mapped segment.

use crate::allocator::{Shared, place_after};
use crate::atomic::Ordering::{Relaxed, Release, SeqCst};
use crate::atomic::{AtomicU8, AtomicU32, AtomicU64};
use crate::descriptor::{Descriptor, FrameExtra};
use crate::dirty_map::STRETCHES;
use crate::generations::{GenerationEntry, Generations};
use crate::header::{Geometry, Header};
use crate::ids::{FrameId, PoolId, RelationId, SlotId};
use crate::keyed::KeyLock;
use crate::latch::Latches;
use crate::limits::{
    GENERATIONS, KEY_LOAD_ROWS, KEY_LOCKS, LOADS_PER_ROW, LOG_FILE_BYTES, MAX_POOLS, RUN_LOAD_ROWS,
    SPARE_FRAMES,
};
use crate::load::Registration;
use crate::lock::Lock;
use crate::pool::{FreeList, PoolEntry};
use crate::redo::{self, RedoRing};
use crate::relation::{RelationEntry, RelationPath};
use crate::relation_index::RelationIndex;
use crate::slot::Slot;
use crate::slot_set::SlotSet;
use crate::table::PageTable;
use crate::tap::tell_slots;
use crate::undo::{self, UndoLog};
use core::ops::Range;
use core::ptr::NonNull;

const MAGIC: u64 = u64::from_le_bytes(*b"pagepool");
/// Raise this with any change to the meaning of the segment's bytes.
const LAYOUT_VERSION: u64 = 10;

/// The layout version, and a hash of the sizes that catches a change made without raising it.
pub const FINGERPRINT: u64 = {
    let sizes = [
        size_of::<Header>(),
        size_of::<Slot>(),
        size_of::<PoolEntry>(),
        size_of::<RelationEntry>(),
        size_of::<FrameExtra>(),
    ];
    let (mut hash, mut n) = (0u32, 0);
    while n < sizes.len() {
        hash = (hash ^ sizes[n] as u32).wrapping_mul(0x0100_0193);
        n += 1;
    }
    LAYOUT_VERSION << 48 | hash as u64
};

const _: () = assert!(size_of::<Descriptor>() == 32 && size_of::<FrameExtra>() == 32);

/// Why some memory is not a usable segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SegmentError {
    /// Its maker did not finish, or it is something else altogether.
    Unformatted,
    /// It has this other fingerprint.
    OtherLayout(u64),
    /// Its header contradicts its size.
    Damaged,
}

/// Name, size and alignment of each region, in order.
fn regions(geometry: &Geometry, policy_bytes: u64) -> [(&'static str, u64, u64); 18] {
    fn array<T>(name: &'static str, count: usize) -> (&'static str, u64, u64) {
        (name, size_of::<T>() as u64 * count as u64, align_of::<T>() as u64)
    }
    let frames = (geometry.frames + SPARE_FRAMES) as usize;
    let relations = geometry.max_relations as usize;
    [
        array::<AtomicU32>("page table", PageTable::links_for(geometry.frames)),
        array::<Descriptor>("descriptors", frames),
        array::<FrameExtra>("frame extras", frames),
        array::<AtomicU32>("written versions", frames),
        array::<AtomicU32>("pool members", frames),
        array::<PoolEntry>("pools", MAX_POOLS),
        array::<Slot>("slots", geometry.slots() as usize),
        array::<RelationEntry>("relations", relations),
        array::<RelationPath>("relation paths", relations),
        array::<AtomicU64>("relation users", relations * 2 * SlotSet::words_for(geometry.slots())),
        array::<AtomicU32>("relation indexes", relations * 2 * RelationIndex::WORDS_PER_ENTRY),
        array::<KeyLock>("key locks", KEY_LOCKS),
        array::<Registration>("loads", (KEY_LOAD_ROWS + RUN_LOAD_ROWS) * LOADS_PER_ROW),
        array::<GenerationEntry>("generations", GENERATIONS),
        array::<u8>("undo logs", geometry.max_backends as usize * undo::capacity(geometry)),
        array::<u8>("redo ring", redo::ring_bytes(geometry)),
        ("policy state", policy_bytes, 64),
        // Aligned for direct I/O.
        ("frames", frames as u64 * u64::from(geometry.page_size), 4096),
    ]
}

/// The regions of one mapping.
#[derive(Clone, Copy)]
pub struct Segment<'s> {
    /// The page table.
    pub table: PageTable<'s>,
    frames: &'s [AtomicU8],
    /// The settings that fixed the layout.
    pub geometry: Geometry,
    /// The header.
    pub header: &'s Header,
    /// By frame.
    pub descriptors: &'s [Descriptor],
    /// By frame.
    pub extras: &'s [FrameExtra],
    /// By frame: the [version](Descriptor::version) of its page that was last written.
    pub written_versions: &'s [AtomicU32],
    /// Each pool's frames, in the order of their positions.
    pub members: &'s [AtomicU32],
    /// By pool.
    pub pools: &'s [PoolEntry],
    /// By slot.
    pub slots: &'s [Slot],
    /// By relation index.
    pub relations: &'s [RelationEntry],
    /// By relation index.
    pub paths: &'s [RelationPath],
    /// For the keyed caches.
    pub key_locks: &'s [KeyLock],
    /// The loads under way, row by row.
    pub loads: &'s [Registration],
    /// For the keyed caches.
    pub generations: Generations<'s>,
    /// Two sets of slots for each relation index.
    relation_users: &'s [AtomicU64],
    relation_indexes: &'s [AtomicU32],
    /// A stretch of a [`DirtyMap`](crate::DirtyMap) has 2 to this power frames.
    stretch_shift: u32,
    undo_logs: &'s [AtomicU8],
    redo_ring: &'s [AtomicU8],
    policy_state: &'s [AtomicU8],
}

/// Bytes of the segment that some latch or lock guards. They are declared atomic so that a shared
/// reference may cover them while their holder writes through this pointer.
fn guarded(bytes: &[AtomicU8]) -> *mut [u8] {
    core::ptr::slice_from_raw_parts_mut(bytes.as_ptr().cast::<u8>().cast_mut(), bytes.len())
}

impl<'s> Segment<'s> {
    /// The bytes that a segment needs.
    pub fn size(geometry: &Geometry, policy_bytes: u64) -> u64 {
        let regions = regions(geometry, policy_bytes).into_iter();
        regions.fold(size_of::<Header>() as u64, |end, (_, size, align)| {
            place_after(end, align) + size
        })
    }

    /// Lays out zeroed memory. Nobody can attach to it until [`Segment::publish`].
    ///
    /// # Safety
    ///
    /// `memory` is page-aligned, stays mapped read-write for `'s`, and is changed only by code that
    /// follows this crate's rules.
    pub unsafe fn format(
        memory: NonNull<[u8]>,
        geometry: &Geometry,
        policy_bytes: u64,
    ) -> Result<Self, SegmentError> {
        // SAFETY: the caller's promise.
        let header = unsafe { Self::header_of(memory) }?;
        if header.magic.load(SeqCst) != 0 {
            return Err(SegmentError::Damaged);
        }
        let Geometry { frames, page_size, max_backends, max_relations, batch_pages } = *geometry;
        let values = [frames, page_size, max_backends, max_relations, batch_pages];
        header.geometry.iter().zip(values).for_each(|(word, value)| word.store(value, Relaxed));
        for (name, size, align) in regions(geometry, policy_bytes) {
            header.index.init_struct(name, size, align).ok_or(SegmentError::Damaged)?;
        }
        // SAFETY: the caller's promise.
        unsafe { Self::view(memory, header) }
    }

    /// Ends formatting.
    pub fn publish(&self, fingerprint: u64) {
        tell_slots(self, false);
        self.header.redo.file_bytes.store(*LOG_FILE_BYTES.start(), SeqCst);
        self.header.open();
        self.header.fingerprint.store(fingerprint, SeqCst);
        self.header.magic.store(MAGIC, SeqCst);
    }

    /// Views a segment that was published with `fingerprint`.
    ///
    /// # Safety
    ///
    /// As for [`Segment::format`].
    pub unsafe fn attach(memory: NonNull<[u8]>, fingerprint: u64) -> Result<Self, SegmentError> {
        // SAFETY: the caller's promise.
        let header = unsafe { Self::header_of(memory) }?;
        if header.magic.load(SeqCst) != MAGIC {
            return Err(SegmentError::Unformatted);
        }
        match header.fingerprint.load(SeqCst) {
            // SAFETY: the caller's promise.
            found if found == fingerprint => unsafe { Self::view(memory, header) },
            found => Err(SegmentError::OtherLayout(found)),
        }
    }

    unsafe fn header_of(memory: NonNull<[u8]>) -> Result<&'s Header, SegmentError> {
        if memory.len() < size_of::<Header>() {
            return Err(SegmentError::Unformatted);
        }
        // SAFETY: the memory is mapped, aligned and large enough, and a header is all atomics.
        Ok(unsafe { memory.cast::<Header>().as_ref() })
    }

    unsafe fn view(memory: NonNull<[u8]>, header: &'s Header) -> Result<Self, SegmentError> {
        let [frames, page_size, max_backends, max_relations, batch_pages] =
            header.geometry.each_ref().map(|word| word.load(Relaxed));
        let geometry = Geometry { frames, page_size, max_backends, max_relations, batch_pages };
        let (_, policy_bytes) = header.index.find("policy state").ok_or(SegmentError::Damaged)?;
        if !geometry.is_valid()
            || policy_bytes > memory.len() as u64
            || Self::size(&geometry, policy_bytes) > memory.len() as u64
        {
            return Err(SegmentError::Damaged);
        }
        // Places are computed again rather than trusted, so no header can make two regions overlap.
        let mut places = [(0, 0); 18];
        let mut end = size_of::<Header>() as u64;
        for (place, (name, size, align)) in places.iter_mut().zip(regions(&geometry, policy_bytes))
        {
            *place = (place_after(end, align), size);
            end = place.0 + size;
            if header.index.find(name) != Some(*place) {
                return Err(SegmentError::Damaged);
            }
        }
        unsafe fn slice<'s, T: Shared>(memory: NonNull<[u8]>, place: (u64, u64)) -> &'s [T] {
            // SAFETY: the caller gives a place inside the mapping that is aligned for `T`, and any
            // bytes are a valid `Shared` value.
            unsafe {
                let start = memory.cast::<u8>().add(place.0 as usize).cast::<T>();
                core::slice::from_raw_parts(start.as_ptr(), place.1 as usize / size_of::<T>())
            }
        }
        let [
            table,
            descriptors,
            extras,
            written_versions,
            members,
            pools,
            slots,
            relations,
            paths,
            relation_users,
            relation_indexes,
            key_locks,
            loads,
            generations,
            undo,
            redo,
            policy,
            data,
        ] = places;
        // SAFETY: each place was sized and aligned for its type by `regions`, and the last one ends
        // inside the mapping.
        unsafe {
            let descriptors = slice(memory, descriptors);
            Ok(Self {
                table: PageTable::new(slice(memory, table), descriptors),
                frames: slice(memory, data),
                geometry,
                header,
                descriptors,
                extras: slice(memory, extras),
                written_versions: slice(memory, written_versions),
                members: slice(memory, members),
                pools: slice(memory, pools),
                slots: slice(memory, slots),
                relations: slice(memory, relations),
                paths: slice(memory, paths),
                relation_users: slice(memory, relation_users),
                relation_indexes: slice(memory, relation_indexes),
                key_locks: slice(memory, key_locks),
                loads: slice(memory, loads),
                generations: Generations(slice(memory, generations)),
                stretch_shift: descriptors.len().div_ceil(STRETCHES).next_power_of_two().ilog2(),
                undo_logs: slice(memory, undo),
                redo_ring: slice(memory, redo),
                policy_state: slice(memory, policy),
            })
        }
    }

    /// Bytes in a page.
    #[inline(always)]
    pub fn page_size(&self) -> usize {
        self.geometry.page_size as usize
    }

    /// The bytes of `frame`, which its latches guard. They are inside the segment if the frame has
    /// a descriptor.
    #[inline(always)]
    pub fn page(&self, frame: FrameId) -> *mut [u8] {
        let start =
            guarded(self.frames).cast::<u8>().wrapping_add(frame.index() * self.page_size());
        core::ptr::slice_from_raw_parts_mut(start, self.page_size())
    }

    /// `size` bytes of the policy state of `pool`, which its lock guards.
    #[inline]
    pub fn policy_state(&self, pool: PoolId, size: usize) -> *mut [u8] {
        let offset = self.pools[pool.index()].state_offset.load(Relaxed) as usize;
        guarded(&self.policy_state[offset..][..size])
    }

    /// The latches, as `slot` sees them.
    pub fn latches(&self, slot: SlotId) -> Latches<'s> {
        Latches::new(slot, self.descriptors, self.slots, &self.header.slots_used)
    }

    /// The undo log of `slot`. A reserved slot's has no room.
    pub fn undo_log(&self, slot: SlotId) -> UndoLog<'s> {
        let clients = self.geometry.client_slots();
        let capacity = undo::capacity(&self.geometry);
        let bytes = match u32::from(slot.0) {
            n if clients.contains(&n) => {
                &self.undo_logs[(n - clients.start) as usize * capacity..][..capacity]
            }
            _ => &[],
        };
        UndoLog::new(guarded(bytes), &self.slots[slot.index()].undo_length)
    }

    /// The latest bytes of the redo log.
    pub fn redo_ring(&self) -> RedoRing {
        RedoRing(guarded(self.redo_ring))
    }

    /// The free list of `pool`.
    #[inline]
    pub fn free_list(&self, pool: PoolId) -> FreeList<'s> {
        FreeList { pool: &self.pools[pool.index()], extras: self.extras }
    }

    /// The entry of `id`, unless the relation is gone.
    #[inline]
    pub fn relation(&self, id: RelationId) -> Option<&'s RelationEntry> {
        self.relations.get(id.index()).filter(|entry| entry.id() == Some(id))
    }

    /// Finds entries by their file's inode number.
    pub fn relations_by_inode(&self) -> RelationIndex<'s> {
        RelationIndex::new(&self.relation_indexes[..self.relation_indexes.len() / 2])
    }

    /// Finds entries by a hash of their path.
    pub fn relations_by_path(&self) -> RelationIndex<'s> {
        RelationIndex::new(&self.relation_indexes[self.relation_indexes.len() / 2..])
    }

    fn slot_set(&self, number: usize) -> SlotSet<'s> {
        let words = SlotSet::words_for(self.geometry.slots());
        SlotSet(&self.relation_users[number * words..][..words])
    }

    /// The backends that have the relation open that entry `index` describes now.
    pub fn openers(&self, index: usize) -> SlotSet<'s> {
        self.slot_set(2 * index)
    }

    /// The backends that have a handle with any id of entry `index`, even a dropped one.
    pub fn id_holders(&self, index: usize) -> SlotSet<'s> {
        self.slot_set(2 * index + 1)
    }

    /// The frames of one stretch of a [`DirtyMap`](crate::DirtyMap).
    pub fn stretch(&self, stretch: usize) -> Range<u32> {
        let start =
            |stretch: usize| (stretch << self.stretch_shift).min(self.descriptors.len()) as u32;
        start(stretch)..start(stretch + 1)
    }

    /// For the holder of an exclusive latch on `frame`: its page has changes that the file lacks.
    #[inline(always)]
    pub fn mark_dirty(&self, frame: FrameId, descriptor: &Descriptor) {
        if descriptor.dirty.load(Relaxed) == 0 {
            self.list_as_dirty(frame);
            // Pairs with a checkpoint's scan, which need see it only once the commit has returned.
            descriptor.dirty.store(1, Release);
        }
    }

    /// Marks the stretch of `frame` in the map of its page's relation.
    #[cold]
    pub fn list_as_dirty(&self, frame: FrameId) {
        let relation = self.descriptors[frame.index()].tag().relation();
        self.relations[relation.index()].dirty().mark(frame.index() >> self.stretch_shift);
    }

    /// The relation entries that were ever used.
    pub fn used_relations(&self) -> &'s [RelationEntry] {
        let used = self.header.relations_used.load(SeqCst) as usize;
        &self.relations[..used.min(self.relations.len())]
    }

    /// Every lock that may be held.
    pub fn locks(&self) -> impl Iterator<Item = &'s Lock> + use<'s> {
        let redo = &self.header.redo;
        let global = self
            .header
            .table_locks
            .iter()
            .chain([&self.header.relations_lock, &self.header.catalog_lock])
            .chain([&redo.insert_lock, &redo.flush_lock, &redo.files_lock, &redo.backup_lock]);
        let of_pools = self.pools.iter().map(|pool| &pool.lock);
        let of_relations =
            self.used_relations().iter().flat_map(|entry| [entry.lock(), entry.syncs().lock()]);
        let of_keys = self.key_locks.iter().map(|keys| &keys.lock);
        let global = global.map(|padded| &padded.0).chain([self.header.directory.lock()]);
        global.chain(of_pools).chain(of_relations).chain(of_keys)
    }

    /// The slots that were ever taken.
    pub fn used_slots(&self) -> impl Iterator<Item = (SlotId, &'s Slot)> + use<'s> {
        (0..).map(SlotId).zip(self.slots).take(self.header.slots_used.load(SeqCst) as usize)
    }

    /// Every frame with its descriptor.
    pub fn frames(&self) -> impl Iterator<Item = (FrameId, &'s Descriptor)> + use<'s> {
        (0..).map(FrameId).zip(self.descriptors)
    }
}
