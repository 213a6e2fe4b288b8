//! Changing a relation's length.
//!
//! A truncate or drop raises a fence against loads, claims every affected frame, publishes its
//! intent with one store, changes the file, and discards the frames. If its maker dies after the
//! store, the reaper discards the frames and the next holder of the relation's lock sees to the file.

use super::discard::Doomed;
use crate::locks::Locked;
use crate::session::Session;
use crate::storage::Space;
use crate::wait::Wait;
use crate::{Error, Result};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::{MAX_BLOCKS, MAX_PATH};
use pagepool_shmem::{Intent, RelationEntry, RelationId, Verdict};
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// How long a truncate keeps what it has while it waits for the rest. The holder of one page may
/// be waiting for another, so it then lets go of everything and begins again.
pub(crate) const ATTEMPT: Duration = Duration::from_millis(20);

/// Disk space past the end of a file that is not worth giving back.
const SLACK: u64 = 64 << 10;

pub(crate) struct LockedRelation<'a> {
    pub(crate) entry: &'a RelationEntry,
    _locked: Locked<'a>,
}

impl Session {
    pub(crate) fn max_length(&self) -> u64 {
        u64::from(MAX_BLOCKS) * self.segment().page_size() as u64
    }

    /// Locks a relation, first completing what a dead holder left.
    pub(crate) fn lock_relation(&self, id: RelationId) -> Result<LockedRelation<'_>> {
        self.ensure_live()?;
        let entry = self.segment().relation(id).ok_or(Error::Dropped)?;
        let locked = self.lock(&mut Wait::default(), &entry.lock, &|| {
            format!("relation {:?}", self.relation_label(id))
        })?;
        self.repaired(id, entry, locked)
    }

    /// As [`Session::lock_relation`], but `None` rather than a wait.
    pub(super) fn try_lock_relation(&self, id: RelationId) -> Result<Option<LockedRelation<'_>>> {
        let entry = self.segment().relation(id).ok_or(Error::Dropped)?;
        self.try_lock(&entry.lock).map(|locked| self.repaired(id, entry, locked)).transpose()
    }

    /// Completes the truncates and drops of dead backends, so that their disk space comes back.
    pub(crate) fn complete_abandoned_changes(&self) {
        let decided = self.segment().used_relations().iter().filter(|it| it.intent().is_some());
        // The relation's next user meets the same failure, and can report it.
        decided.filter_map(RelationEntry::id).for_each(|id| _ = self.try_lock_relation(id));
    }

    fn repaired<'a>(
        &self,
        id: RelationId,
        entry: &'a RelationEntry,
        locked: Locked<'a>,
    ) -> Result<LockedRelation<'a>> {
        if entry.id() == Some(id) && locked.needs_repair() {
            match entry.intent() {
                Some(intent) => {
                    self.change_file(id, intent)?;
                    point(Point::RepairRelationFile);
                    conclude(entry, intent);
                }
                None if entry.was_writable.load(SeqCst) == 0 => {}
                // An extend may have grown the file and not said so.
                None => match self.file_metadata(id) {
                    Ok(file) => {
                        entry.length.fetch_max(file.len().min(self.max_length()), SeqCst);
                        // Or only reserved the space, which setting the length gives back.
                        if file.blocks() * 512 > file.len().next_multiple_of(SLACK) + SLACK {
                            entry.times.raise_standing(Verdict::Doubtful);
                            let _ = self.set_file_length(id, file.len());
                        }
                    }
                    Err(Error::FileReplaced { .. }) => {}
                    Err(error) => return Err(error),
                },
            }
            entry.writes.fetch_add(entry.was_writable.load(SeqCst).into(), SeqCst);
            entry.is_leaving.store(0, SeqCst);
            entry.set_fence(None);
            locked.repaired();
        }
        if entry.id() == Some(id) {
            Ok(LockedRelation { entry, _locked: locked })
        } else {
            Err(Error::Dropped)
        }
    }

    pub(crate) fn relation_length(&self, id: RelationId) -> Result<u64> {
        self.ensure_live()?;
        let entry = self.segment().relation(id).ok_or(Error::Dropped)?;
        // A dead backend's change must show now or never.
        if let Some(holder) = entry.lock.owner() {
            self.cluster().reap_if_dead(holder);
        }
        if entry.lock.needs_repair() {
            self.lock_relation(id)?;
        }
        let length = entry.length.load(SeqCst);
        self.segment().relation(id).map(|_| length).ok_or(Error::Dropped)
    }

    pub(crate) fn relation_blocks(&self, id: RelationId) -> Result<u32> {
        Ok(self.relation_length(id)?.div_ceil(self.segment().page_size() as u64) as u32)
    }

    /// Grows the file and then the relation to `new_length(old)`, and gives the old length.
    pub(super) fn grow(
        &self,
        id: RelationId,
        space: Space,
        new_length: impl FnOnce(u64) -> u64,
    ) -> Result<u64> {
        let locked = self.lock_relation(id)?;
        self.ensure_takes_changes()?;
        let old = locked.entry.length.load(SeqCst);
        let new = new_length(old);
        if new > self.max_length() {
            return Err(Error::RelationTooLarge {
                relation: self.relation_label(id),
                limit: self.max_length(),
            });
        }
        if new > old {
            self.grow_file(id, old, new, space)?;
            point(Point::FileGrown);
            locked.entry.length.store(new, SeqCst);
            point(Point::LengthPublished);
        }
        Ok(old)
    }

    pub(super) fn shrink(&self, id: RelationId, length: u64) -> Result<()> {
        self.patiently(|| {
            let locked = self.lock_relation(id)?;
            self.ensure_takes_changes()?;
            if locked.entry.length.load(SeqCst) <= length {
                return Ok(());
            }
            self.carry_out(id, &self.doom(id, &locked, length)?, Intent::Truncate(length))
        })
    }

    /// Claims the pages from byte `start` on, or fails soon with a timeout.
    pub(super) fn doom<'a>(
        &'a self,
        id: RelationId,
        locked: &'a LockedRelation<'_>,
        start: u64,
    ) -> Result<Doomed<'a>> {
        Doomed::claim(self, id, locked.entry, start, ATTEMPT)
    }

    /// Repeats `attempt` for as long as it times out, until `lock_timeout` has passed in all.
    pub(crate) fn patiently<T>(&self, attempt: impl Fn() -> Result<T>) -> Result<T> {
        let wait = &mut Wait::default();
        wait.elapsed();
        loop {
            match attempt() {
                Err(Error::LockTimeout { what, holder, waited })
                    if waited >= self.lock_timeout() || wait.is_over(self) =>
                {
                    return Err(wait.timed_out(what, holder));
                }
                Err(Error::LockTimeout { .. }) => wait.back_off(),
                outcome => return outcome,
            }
        }
    }

    /// Decides on `intent` and completes it, or fails and leaves the relation as it was.
    pub(super) fn carry_out(
        &self,
        id: RelationId,
        doomed: &Doomed<'_>,
        intent: Intent,
    ) -> Result<()> {
        let entry = &self.segment().relations[id.index()];
        entry.set_intent(Some(intent));
        point(Point::IntentPublished);
        self.change_file(id, intent).inspect_err(|_| entry.set_intent(None))?;
        self.finish(id, doomed, intent);
        Ok(())
    }

    /// Completes a change whose file is done.
    pub(super) fn finish(&self, id: RelationId, doomed: &Doomed<'_>, intent: Intent) {
        point(Point::FileShrunk);
        doomed.cut(intent.length());
        conclude(&self.segment().relations[id.index()], intent);
        point(Point::IntentCleared);
    }

    pub(super) fn change_file(&self, id: RelationId, intent: Intent) -> Result<()> {
        match intent {
            Intent::Truncate(length) => return self.set_file_length(id, length),
            Intent::Drop => {
                self.unlink(id, self.segment().paths[id.index()].get(&mut [0; MAX_PATH]))?
            }
            Intent::Forget => {}
        }
        self.files.close(id);
        Ok(())
    }

    /// Deletes `name`, if it leads to the relation's file.
    pub(super) fn unlink(&self, id: RelationId, name: &[u8]) -> Result<()> {
        let identity = self.segment().relations[id.index()].identity.get();
        if self.leads_to(name, |found| found.identity == identity) {
            self.delete_file(id, name)?;
        }
        // Counted even if a dead backend had done it already.
        self.segment().header.directory_changes.fetch_add(1, SeqCst);
        Ok(())
    }
}

/// The last stores of a change whose file and frames are done.
fn conclude(entry: &RelationEntry, intent: Intent) {
    entry.length.store(intent.length(), SeqCst);
    if entry.holes_from.load(SeqCst) >= intent.length() {
        entry.holes_from.store(u64::MAX, SeqCst);
    }
    if !matches!(intent, Intent::Truncate(_)) {
        entry.set_id(None);
    }
    entry.set_intent(None);
}
