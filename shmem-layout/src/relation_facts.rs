//! What the segment says about a relation and its pages, read without a lock.

use crate::atomic::Ordering::SeqCst;
use crate::directory::ForkIds;
use crate::ids::{FrameId, Origin, PoolId, RelationId, Tag};
use crate::limits::{MAX_BLOCKS, MAX_FILE_NAME};
use crate::relation::{Intent, RelationEntry};
use crate::segment::Segment;

impl Segment<'_> {
    /// How much of a page that the caller holds lies inside its relation.
    #[inline(always)]
    pub fn bytes_in_page(&self, tag: Tag) -> usize {
        let size = self.page_size() as u64;
        let length = self.relations[tag.relation().index()].length_under_latch();
        length.saturating_sub(u64::from(tag.block()) * size).min(size) as usize
    }

    /// Which call made the page in `frame`. Only a pin or a claim keeps it so.
    #[inline]
    pub fn origin_of(&self, frame: FrameId) -> Origin {
        Origin(self.extras[frame.index()].origin.load(SeqCst))
    }

    /// Whether the page in `frame` belongs to a run whose other pages are still being put in.
    pub fn is_being_made(&self, frame: FrameId) -> bool {
        let origin = self.origin_of(frame);
        let maker = self.slots.get(origin.slot().index()).filter(|_| origin != Origin::NONE);
        maker.is_some_and(|slot| slot.making.load(SeqCst) == origin.0)
    }

    /// Where the page begins in its file.
    #[inline]
    pub fn offset_of(&self, tag: Tag) -> u64 {
        u64::from(tag.block()) * self.page_size() as u64
    }

    /// The most bytes that a relation can have.
    pub fn max_length(&self) -> u64 {
        u64::from(MAX_BLOCKS) * self.page_size() as u64
    }

    /// Whether any backend, alive or not yet reaped, has the relation open.
    #[inline]
    pub fn is_open(&self, id: RelationId) -> bool {
        !self.openers(id.index()).is_empty()
    }

    /// The pool that a relation's pages go to. One that lacks its frames yet is passed over.
    #[inline]
    pub fn home_of(&self, relation: &RelationEntry) -> PoolId {
        let pool = relation.pool();
        if self.pools[pool.index()].is_serving() { pool } else { PoolId::DEFAULT }
    }

    /// Whether a backend is in a system call that changes the relation's file.
    pub fn is_being_changed(&self, id: RelationId) -> bool {
        self.used_slots().any(|(_, slot)| slot.changing.load(SeqCst) == id.0)
    }

    /// For the holder of the directory's lock, or its reaper: tells the entries that it has locked of
    /// the change that is decided.
    pub fn announce_name_change(&self) {
        let (state, room) = (&self.header.directory, &mut [[0; MAX_FILE_NAME]; 2]);
        let Some(change) = state.pending(room) else { return };
        let locked = |ids: ForkIds| {
            let entries = ids.into_iter().filter_map(|id| self.relation(id?));
            entries.filter(|entry| entry.lock().owner() == state.lock().owner())
        };
        locked(change.removed).for_each(|entry| entry.decide(Intent::Forget));
        locked(change.moved).for_each(RelationEntry::begin_rename);
    }
}
