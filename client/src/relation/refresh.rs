//! Bringing a relation in line with a file that another program has changed.
//!
//! That is allowed while nobody has the relation open, so an opener looks at the file's length and
//! timestamps. If they are not as the pool left them, it compares the cached pages with the file, and
//! discards them from the first difference on. Dirty pages are never discarded, nor mixed with the
//! other program's work: the user has to choose.

use super::location::Location;
use super::open::Opening;
use super::resize::LockedRelation;
use crate::page::Purpose;
use crate::session::Session;
use crate::sys::identity::{has_just_changed, times};
use crate::sys::transfer::read_up_to;
use crate::wait::{Patience, Wait};
use crate::{Error, Result};
use pagepool_shmem::{RelationEntry, RelationId, Verdict};
use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::SeqCst;

/// For an entry whose clean pages all agree with the file. `own_changes` was read before `file` was.
pub(super) fn take_as_it_is(entry: &RelationEntry, file: &Metadata, own_changes: u32) {
    let has_holes = file.blocks() * 512 < file.len();
    entry.holes_from.store(if has_holes { 0 } else { u64::MAX }, SeqCst);
    entry.inherit_changes();
    entry.times.record(own_changes, times(file));
    let is_doubtful = file.len() > 0 && has_just_changed(file);
    entry.times.set_standing(if is_doubtful { Verdict::Doubtful } else { Verdict::Same });
}

impl Session {
    fn judge(&self, id: RelationId, file: &File) -> Verdict {
        let length = self.segment().relations[id.index()].length.load(SeqCst);
        match file.metadata() {
            Ok(metadata) if metadata.len() != length => Verdict::Changed,
            _ => self.judge_times(id, file),
        }
    }

    /// Whether the pages have to be compared with `file` before anybody else uses them.
    pub(super) fn may_be_outdated(&self, id: RelationId, file: &File) -> bool {
        let was_writable = self.segment().relations[id.index()].was_writable.load(SeqCst) != 0;
        match self.judge(id, file) {
            Verdict::Same => false,
            Verdict::Changed if !was_writable => true,
            // With a writer at work, the pool's own changes look the same.
            _ => !self.is_open_to_the_living(id),
        }
    }

    /// Locks the relation, once its pages and its length are those of `file`.
    pub(super) fn refresh(&self, id: RelationId, file: &File) -> Result<LockedRelation<'_>> {
        self.patiently(|| {
            let locked = self.lock_relation(id)?;
            if !self.may_be_outdated(id, file) {
                return Ok(locked);
            }
            let (entry, own_changes) = (locked.entry, locked.entry.times.own_changes());
            // A count that is behind makes the record void, as it must be with a write under way.
            let own_changes = own_changes.wrapping_sub(self.is_being_changed(id).into());
            let now = file.metadata().map_err(|source| self.file_error("examine", id, source))?;
            let difference = self.first_difference(id, file, now.len())?;
            let conflict = || {
                entry.times.raise_standing(Verdict::Changed);
                Err(self.file_changed(id))
            };
            let is_changed = difference.is_some() || self.judge(id, file) == Verdict::Changed;
            if is_changed && self.first_dirty_page_of(id).is_some() {
                return conflict();
            }
            if let Some(start) = difference {
                let doomed = self.doom(id, &locked, start)?;
                if doomed.frames().any(|frame| self.descriptor(frame).is_dirty()) {
                    return conflict();
                }
                doomed.cut(start);
                entry.length.store(now.len().min(self.max_length()), SeqCst);
            }
            take_as_it_is(entry, &now, own_changes);
            Ok(locked)
        })
    }

    /// The offset of the first clean page that is not as in `file`, which has `length` bytes.
    fn first_difference(&self, id: RelationId, file: &File, length: u64) -> Result<Option<u64>> {
        let size = self.segment().page_size() as u64;
        let known = self.segment().relations[id.index()].length.load(SeqCst);
        let moved_end = (known != length).then(|| known.min(length) / size * size);
        let blocks = moved_end.unwrap_or(known).div_ceil(size) as u32;
        let mut on_disk = vec![0; size as usize];
        for (tag, frame) in self.frames_of(id, 0..blocks)? {
            // This backend's batch has outlived its handle, and may be changing the page.
            if self.descriptor(frame).state().owner() == Some(self.latches().me()) {
                continue;
            }
            let mode = self.flush_mode(frame);
            let Ok(hold) =
                self.hold_frame(frame, tag, mode, Patience::Wait, &mut Wait::default())?
            else {
                continue;
            };
            let (start, inside) = (self.offset_of(tag), self.bytes_in_page(tag));
            // SAFETY: the latch keeps the bytes still.
            let page = &unsafe { &*self.segment().page(frame) }[..inside];
            let differs = !hold.descriptor.is_dirty()
                && !read_up_to(file, start, &mut on_disk[..inside])
                    .is_ok_and(|read| on_disk[..read] == *page);
            self.let_go(hold, mode, Purpose::Quiet);
            if differs {
                return Ok(Some(start));
            }
        }
        Ok(moved_end)
    }

    /// Settles an [`Error::FileChanged`] by writing the pool's dirty pages over the file.
    pub(crate) fn overrule_outside_change(&self, location: &Location) -> Result<()> {
        // A relation that is open is written without a look at its timestamps.
        let opened = self.open_relation(location, Opening::UNVERIFIED)?;
        self.write_back(&self.dirty_pages_of(opened.id), Patience::Wait)?;
        let entry = self.segment().relation(opened.id).ok_or(Error::Dropped)?;
        entry.times.set_standing(Verdict::Doubtful);
        Ok(())
    }
}
