//! Changing a relation's length.
//!
//! A truncate or drop raises a fence against loads, claims every affected frame, publishes its
//! intent with one store, changes the file, and discards the frames. If its maker dies after the
//! store, the reaper discards the frames and the next holder of the relation's lock sees to the file.

use super::discard::Doomed;
use crate::error::{Error, Result};
use crate::pools::Pools;
use crate::slots::{ATTEMPT, OwnedSlot};
use crate::storage::{
    Access, FileIo, Files, LockedRelation, RelationLocks, Room, Space, WriteBack, each_with_data,
};
use crate::sys::space::allocate;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{Intent, RelationId};
use std::collections::HashSet;
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

/// Grows relations, and cuts them down.
pub struct Resizer {
    pub(super) slot: OwnedSlot,
    pub(super) files: Rc<Files>,
    pub(super) io: Rc<FileIo>,
    pub(super) write_back: Rc<WriteBack>,
    pub(super) locks: Rc<RelationLocks>,
    pub(super) pools: Rc<Pools>,
}

impl Resizer {
    /// Grows the file and then the relation to `new_length(old)`, and gives the old length.
    pub fn grow(
        &self,
        id: RelationId,
        space: Space,
        new_length: impl FnOnce(u64) -> u64,
    ) -> Result<u64> {
        let locked = self.locks.lock_relation(id)?;
        self.slot.ensure_takes_changes()?;
        let old = locked.entry.length();
        let new = new_length(old);
        if new > self.slot.segment().max_length() {
            return Err(Error::RelationTooLarge {
                relation: self.slot.cluster().relation_label(id),
                limit: self.slot.segment().max_length(),
            });
        }
        if new > old {
            let (logged, size) = (&self.locks.logged, self.slot.page_size() as u64);
            logged.prepare_growth(id)?;
            self.io.grow_file(id, old, new, space)?;
            point(Point::FileGrown);
            let with_space = match space {
                Space::From(offset) => offset.max(old) / size..new.div_ceil(size),
                Space::Sparse => 0..0,
            };
            (logged.sums.reserve(id, with_space, allocate))
                .and_then(|()| logged.log_length(id, new, Room::Ordinary))
                .inspect_err(|_| _ = self.io.set_file_length(id, old))?;
            locked.entry.grow(new);
            point(Point::LengthPublished);
        }
        Ok(old)
    }

    /// Cuts the relation down to `length` bytes, if it has more.
    pub fn shrink(&self, id: RelationId, length: u64) -> Result<()> {
        self.shrink_if(id, length, |_| Ok(true))
    }

    /// Takes back the growth by `added` of a write that has failed after it had put `written` at `offset`,
    /// unless somebody else has made use of it.
    pub fn undo_growth(&self, id: RelationId, added: Range<u64>, (offset, written): (u64, &[u8])) {
        let size = self.slot.page_size() as u64;
        let is_ours = |start: u64, page: &[u8]| {
            let expected = |at: u64| {
                at.checked_sub(offset).and_then(|at| written.get(at as usize)).unwrap_or(&0)
            };
            (start..).zip(page).all(|(at, byte)| !added.contains(&at) || byte == expected(at))
        };
        let is_unused = |doomed: &Doomed<'_>| {
            let (mut resident, mut are_all_ours) = (HashSet::new(), true);
            for (tag, page) in doomed.pages() {
                resident.insert(u64::from(tag.block()));
                are_all_ours &= is_ours(self.slot.segment().offset_of(tag), &page);
            }
            let check = |block, page: &[u8]| {
                are_all_ours &= resident.contains(&block) || is_ours(block * size, page);
                Ok(())
            };
            let read = each_with_data(
                &*self.files.reopen(id, Access::ReadOnly)?,
                added.clone(),
                size as usize,
                check,
            );
            Ok(read.is_ok()
                && are_all_ours
                && self.slot.segment().relations[id.index()].length() == added.end)
        };
        // The write's own failure is the one to report.
        let _ = self.shrink_if(id, added.start, is_unused);
    }

    fn shrink_if(
        &self,
        id: RelationId,
        length: u64,
        is_wanted: impl Fn(&Doomed<'_>) -> Result<bool>,
    ) -> Result<()> {
        self.slot.patiently(|| {
            let locked = self.locks.lock_relation(id)?;
            self.slot.ensure_takes_changes()?;
            if locked.entry.length() <= length {
                return Ok(());
            }
            let doomed = self.doom(id, &locked, length)?;
            if !is_wanted(&doomed)? {
                return Ok(());
            }
            if self.locks.logged.is_logged(id) {
                return self.shrink_logged(id, &doomed, length);
            }
            self.carry_out(id, &doomed, Intent::Truncate(length))
        })
    }

    /// Once its record may be in the log, a truncate can only go forward. So a failure from then on is
    /// treated as a death is.
    fn shrink_logged(&self, id: RelationId, doomed: &Doomed<'_>, length: u64) -> Result<()> {
        let (logged, entry) = (&self.locks.logged, &self.slot.segment().relations[id.index()]);
        logged.prepare_truncate(id)?;
        // The new checksum is taken from the file, by whoever completes the truncate.
        if let Some(tag) = logged.page_cut_at(id, length) {
            for frame in doomed.frames().filter(|&frame| self.slot.descriptor(frame).tag() == tag) {
                self.write_back.write_claimed(frame)?;
                self.slot.descriptor(frame).invalidate();
            }
            logged.verify_page(tag)?;
        }
        let intent = Intent::Truncate(length);
        entry.decide(intent);
        point(Point::IntentPublished);
        let changed = self.locks.change_file(id, intent).inspect_err(|_| {
            entry.lock().demand_repair();
            doomed.cut(length);
            entry.show_intent();
        });
        changed.map(|()| self.finish(id, doomed, intent))
    }

    /// Claims the pages from byte `start` on, or fails soon with a timeout.
    pub(super) fn doom<'a>(
        &'a self,
        id: RelationId,
        locked: &'a LockedRelation<'_>,
        start: u64,
    ) -> Result<Doomed<'a>> {
        Doomed::claim(&self.pools, id, locked.entry, start, ATTEMPT)
    }

    /// Decides on `intent` and completes it, or fails and leaves the relation as it was.
    pub(super) fn carry_out(
        &self,
        id: RelationId,
        doomed: &Doomed<'_>,
        intent: Intent,
    ) -> Result<()> {
        let entry = &self.slot.segment().relations[id.index()];
        entry.decide(intent);
        point(Point::IntentPublished);
        self.locks.change_file(id, intent).inspect_err(|_| entry.call_off())?;
        self.finish(id, doomed, intent);
        Ok(())
    }

    /// Completes a change whose file is done.
    pub(super) fn finish(&self, id: RelationId, doomed: &Doomed<'_>, intent: Intent) {
        point(Point::FileShrunk);
        doomed.cut(intent.length());
        self.slot.segment().relations[id.index()].conclude();
        self.slot.segment().header.first_free_relation.fetch_min(id.index() as u32, SeqCst);
        point(Point::IntentCleared);
    }
}
