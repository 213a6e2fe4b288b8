//! Cleans up after a dead backend. Reaping takes no lock and does no I/O, and every step is safe to
//! repeat, so a reaper may itself be killed.

use crate::atomic::AtomicU32;
use crate::atomic::Ordering::SeqCst;
use crate::crash::{Point, point};
use crate::descriptor::{ClaimKind, Flag};
use crate::ids::{FrameId, RelationId, SlotId};
use crate::segment::Segment;
use crate::tap::free_taps;

impl Segment<'_> {
    /// Undoes the open batch of `dead`, releases all that it held, and frees its slot. `wake` is
    /// called on each word that somebody may sleep on.
    ///
    /// # Safety
    ///
    /// The slot's backend will never touch the segment again, and nobody else reaps or takes the
    /// slot meanwhile. Holding the kernel's lock for the slot proves both.
    pub unsafe fn reap(&self, dead: SlotId, wake: &impl Fn(&AtomicU32)) {
        #[cfg(feature = "faults")]
        if crate::crash::SKIPS_ROLLBACK.load(SeqCst) {
            self.undo_log(dead).clear();
        }
        // Its record has made it into the log if the tail has moved. It still has the insert lock.
        let redo_end = &self.slots[dead.index()].redo_end;
        if redo_end.load(SeqCst) != 0 && redo_end.load(SeqCst) == self.header.redo.tail.load(SeqCst)
        {
            self.undo_log(dead).clear();
        }
        redo_end.store(0, SeqCst);
        // SAFETY: the caller is the only reaper, and the dead backend's claims still stand.
        unsafe { self.undo_log(dead).roll_back(self) };
        point(Point::ReapRolledBack);

        if self.header.directory.lock().owner() == Some(dead) {
            self.announce_name_change();
            self.header.is_unsettled.store(1, SeqCst);
        }
        // Before the claims go, or a writer could change bytes past the new end. The next holder of
        // the lock sees to the file.
        for (index, relation) in self.used_relations().iter().enumerate() {
            self.openers(index).remove(dead);
            self.id_holders(index).remove(dead);
            if relation.intent().is_some() && relation.lock().owner() == Some(dead) {
                relation.show_intent();
                self.header.is_unsettled.store(1, SeqCst);
            }
        }

        // SAFETY: `abandon` passes only frames that the dead backend claims.
        let settle = |frame| unsafe { self.settle(frame) };
        self.latches(dead).abandon(settle, wake);
        self.locks().for_each(|lock| lock.abandon(dead, wake));

        point(Point::ReapFinishing);
        let slot = &self.slots[dead.index()];
        slot.making.store(0, SeqCst);
        slot.awaited.store(0, SeqCst);
        slot.awaited_holder.store(0, SeqCst);
        slot.is_syncing.store(0, SeqCst);
        if let Some(relation) = self.relation(RelationId(slot.changing.load(SeqCst))) {
            relation.times().cut_short();
        }
        slot.changing.store(0, SeqCst);
        slot.waits.reset();
        free_taps(self, dead);
        slot.generation.fetch_add(1, SeqCst);
        slot.kind.store(0, SeqCst);
    }

    /// Leaves a frame that the dead backend claims either whole or empty.
    unsafe fn settle(&self, frame: FrameId) {
        let descriptor = &self.descriptors[frame.index()];
        let state = descriptor.state();
        if state.kind() == ClaimKind::Discard
            && let Some(relation) = self.relation(descriptor.tag().relation())
            && relation.lock().owner() == state.owner()
            && let Some(intent) = relation.intent()
        {
            // SAFETY: an intent is published only once its frames have no holder but the claimer.
            unsafe { self.cut(frame, intent.length()) };
            point(Point::ReapFrameDiscarded);
        }
        if !descriptor.state().is_valid() {
            descriptor.invalidate();
            self.pools[descriptor.pool().index()].has_strays.store(1, SeqCst);
        }
    }

    /// Applies a truncate to `length` bytes to the page in `frame`: zeroes what is past the end, or
    /// invalidates the page if all of it is.
    ///
    /// # Safety
    ///
    /// The caller, or the dead backend that it reaps, claims the frame, and nobody holds it.
    pub unsafe fn cut(&self, frame: FrameId, length: u64) {
        let descriptor = &self.descriptors[frame.index()];
        let start = u64::from(descriptor.tag().block()) * self.page_size() as u64;
        match length.saturating_sub(start) as usize {
            0 => {
                // An earlier copy of the page must not be written either.
                self.written_versions[frame.index()].store(descriptor.version(), SeqCst);
                descriptor.invalidate();
            }
            kept => {
                descriptor.set(Flag::Partial, kept < self.page_size());
                // SAFETY: the caller's promise gives sole use of the page.
                let page = unsafe { &mut *self.page(frame) };
                page.iter_mut().skip(kept).for_each(|byte| *byte = 0);
            }
        }
    }
}
