//! Bringing a relation in line with a file that another program has changed.
//!
//! That is allowed while nobody has the relation open, so an opener looks at the file's length and
//! timestamps. If they are not as the pool left them, it compares the cached pages with the file, and
//! discards them from the first difference on. Dirty pages are never discarded, nor mixed with the
//! other program's work: the user has to choose.

use super::handles::Handles;
use super::resize::Resizer;
use crate::error::Result;
use crate::slots::{OwnedSlot, Patience, StillPage};
use crate::storage::{DirtyPages, LockedRelation, RelationLocks, Timestamps};
use crate::sys::identity::{has_just_changed, times};
use crate::sys::space::may_share_blocks;
use crate::sys::transfer::read_up_to;
use pagepool_shmem::{RelationEntry, RelationId, Verdict};
use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::rc::Rc;

/// For an entry whose clean pages all agree with the file. `own_changes` was read before `file` was.
pub(super) fn take_as_it_is(
    entry: &RelationEntry,
    (opened, file): (&File, &Metadata),
    own_changes: u32,
) {
    let has_holes = file.blocks() * 512 < file.len();
    entry.set_space(has_holes, may_share_blocks(opened));
    entry.syncs().inherit_changes();
    entry.times().record(own_changes, times(file));
    let is_doubtful = file.len() > 0 && has_just_changed(file);
    entry.times().set_standing(if is_doubtful { Verdict::Doubtful } else { Verdict::Same });
}

/// Compares pages with their files.
pub struct Refresher {
    pub(super) slot: OwnedSlot,
    pub(super) timestamps: Rc<Timestamps>,
    pub(super) locks: Rc<RelationLocks>,
    pub(super) handles: Rc<Handles>,
    pub(super) resizer: Rc<Resizer>,
}

impl Refresher {
    fn judge(&self, id: RelationId, file: &File) -> Verdict {
        let length = self.slot.segment().relations[id.index()].length();
        match file.metadata() {
            Ok(metadata) if metadata.len() != length => Verdict::Changed,
            _ => self.timestamps.judge_times(id, file),
        }
    }

    /// Whether the pages have to be compared with `file` before anybody else uses them.
    pub(super) fn may_be_outdated(&self, id: RelationId, file: &File) -> bool {
        let was_writable = self.slot.segment().relations[id.index()].was_writable();
        match self.judge(id, file) {
            Verdict::Same => false,
            Verdict::Changed if !was_writable => true,
            // With a writer at work, the pool's own changes look the same.
            _ => !self.handles.is_open_to_the_living(id),
        }
    }

    /// Locks the relation, once its pages and its length are those of `file`.
    pub(super) fn refresh(&self, id: RelationId, file: &File) -> Result<LockedRelation<'_>> {
        self.slot.patiently(|| {
            let locked = self.locks.lock_relation(id)?;
            if !self.may_be_outdated(id, file) {
                return Ok(locked);
            }
            let (entry, own_changes) = (locked.entry, locked.entry.times().own_changes());
            // A count that is behind makes the record void, as it must be with a write under way.
            let own_changes =
                own_changes.wrapping_sub(self.slot.segment().is_being_changed(id).into());
            let now = file
                .metadata()
                .map_err(|source| self.slot.cluster().file_error("examine", id, source))?;
            let difference = self.first_difference(id, file, now.len())?;
            let conflict = || {
                entry.times().raise_standing(Verdict::Changed);
                Err(self.slot.cluster().file_changed(id))
            };
            let is_changed = difference.is_some() || self.judge(id, file) == Verdict::Changed;
            if is_changed && DirtyPages(&self.slot).first_of(id).is_some() {
                return conflict();
            }
            if let Some(start) = difference {
                let doomed = self.resizer.doom(id, &locked, start)?;
                if doomed.frames().any(|frame| self.slot.descriptor(frame).is_dirty()) {
                    return conflict();
                }
                doomed.cut(start);
                entry.follow_file(now.len().min(self.slot.segment().max_length()));
            }
            take_as_it_is(entry, (file, &now), own_changes);
            if self.locks.logged.redo.renew_base(id)? && is_changed {
                self.locks.logged.flush_all()?;
            }
            Ok(locked)
        })
    }

    /// The offset of the first clean page that is not as in `file`, which has `length` bytes.
    pub(super) fn first_difference(
        &self,
        id: RelationId,
        file: &File,
        length: u64,
    ) -> Result<Option<u64>> {
        let size = self.slot.page_size() as u64;
        let known = self.slot.segment().relations[id.index()].length();
        let moved_end = (known != length).then(|| known.min(length) / size * size);
        let blocks = moved_end.unwrap_or(known).div_ceil(size) as u32;
        let mut on_disk = vec![0; size as usize];
        for (tag, frame) in self.slot.frames_of(id, 0..blocks)? {
            // This backend's batch has outlived its handle, and may be changing the page.
            if self.slot.descriptor(frame).state().owner() == Some(self.slot.id()) {
                continue;
            }
            let Some(page) = StillPage::take(&self.slot, (tag, frame), Patience::Wait)? else {
                continue;
            };
            let (start, inside) =
                (self.slot.segment().offset_of(tag), self.slot.segment().bytes_in_page(tag));
            let differs = !page.descriptor().is_dirty()
                && !read_up_to(file, start, &mut on_disk[..inside])
                    .is_ok_and(|read| on_disk[..read] == page.bytes()[..inside]);
            if differs {
                return Ok(Some(start));
            }
        }
        Ok(moved_end)
    }
}
