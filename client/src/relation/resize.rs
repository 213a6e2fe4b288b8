//! Changing a relation's length, and removing it.
//!
//! A truncate or drop raises a fence against loads, claims every affected frame, publishes its
//! intent with one store, changes the file, and discards the frames. If its maker dies after the
//! store, the reaper discards the frames and the next holder of the relation's lock sees to the file.

use super::discard::Doomed;
use super::location::Location;
use crate::locks::Locked;
use crate::session::Session;
use crate::wait::Wait;
use crate::{Error, Result};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::{MAX_BLOCKS, MAX_PATH};
use pagepool_shmem::{FileIdentity, Intent, RelationEntry, RelationId};
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// How long a truncate keeps what it has while it waits for the rest. The holder of one page may
/// be waiting for another, so it then lets go of everything and begins again.
const ATTEMPT: Duration = Duration::from_millis(20);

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
        if entry.id() == Some(id) && locked.needs_repair() {
            match entry.intent() {
                Some(intent) => {
                    self.change_file(id, intent)?;
                    point(Point::RepairRelationFile);
                    conclude(entry, intent);
                }
                None if entry.has_loader() => {}
                // An extend may have grown the file and not said so.
                None => match self.file_metadata(id) {
                    Ok(file) => {
                        entry.length.fetch_max(file.len().min(self.max_length()), SeqCst);
                    }
                    Err(Error::FileReplaced { .. }) => {}
                    Err(error) => return Err(error),
                },
            }
            entry.writes.fetch_add(1, SeqCst);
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
    pub(super) fn grow(&self, id: RelationId, new_length: impl FnOnce(u64) -> u64) -> Result<u64> {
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
            self.set_file_length(id, new)?;
            point(Point::FileGrown);
            locked.entry.length.store(new, SeqCst);
            point(Point::LengthPublished);
        }
        Ok(old)
    }

    pub(super) fn shrink(&self, id: RelationId, length: u64) -> Result<()> {
        self.discard_from(id, length, |locked, _| {
            Ok((locked.entry.length.load(SeqCst) > length).then_some(Intent::Truncate(length)))
        })
    }

    /// Removes a relation, and the file `name` if that is given.
    pub(crate) fn remove_relation(&self, id: RelationId, name: Option<&Location>) -> Result<()> {
        let identity = self.segment().relations[id.index()].identity.get();
        let mut other_name = None;
        self.discard_from(id, 0, |locked, doomed| {
            if locked.entry.has_loader() {
                return Ok(Some(Intent::Forget));
            }
            let buffer = &mut [0; MAX_PATH];
            let path = self.segment().paths[id.index()].get(buffer);
            let is_own_name = name.is_some_and(|name| *name.bytes == *path);
            let exists = self.leads_to(path, identity);
            if exists && is_own_name && self.file_metadata(id)?.nlink() == 1 {
                return Ok(Some(Intent::Drop));
            }
            other_name = name;
            if exists {
                // The file lives on under some name, so it must get every commit.
                doomed.frames().try_for_each(|frame| self.write_claimed(frame))?;
                self.sync_file(id)?;
            }
            Ok(Some(Intent::Forget))
        })?;
        other_name.map_or(Ok(()), |name| self.unlink(&name.bytes, identity))
    }

    /// Removes the relations known as `name` whose files are gone, and says how many there were.
    pub(crate) fn remove_orphans(&self, name: &Location) -> Result<usize> {
        let segment = self.segment();
        let is_orphan = |entry: &&RelationEntry| {
            entry
                .id()
                .is_some_and(|id| *segment.paths[id.index()].get(&mut [0; MAX_PATH]) == *name.bytes)
                && !self.leads_to(&name.bytes, entry.identity.get())
        };
        let mut orphans =
            segment.used_relations().iter().filter(is_orphan).filter_map(RelationEntry::id);
        orphans.try_fold(0, |count, id| match self.remove_relation(id, None) {
            Ok(()) => Ok(count + 1),
            Err(Error::Dropped) => Ok(count),
            Err(error) => Err(error),
        })
    }

    /// Claims the pages from byte `start` on, and carries out the intent that `decide` gives.
    fn discard_from(
        &self,
        id: RelationId,
        start: u64,
        decide: impl FnOnce(&LockedRelation<'_>, &Doomed<'_>) -> Result<Option<Intent>>,
    ) -> Result<()> {
        let wait = &mut Wait::default();
        // Declared in this order, so that the fence is down before the lock is released.
        let (locked, doomed) = loop {
            let locked = self.lock_relation(id)?;
            self.ensure_takes_changes()?;
            wait.elapsed();
            match Doomed::claim(self, id, locked.entry, start, ATTEMPT) {
                Ok(doomed) => break (locked, doomed),
                Err(Error::LockTimeout { what, holder, .. }) if wait.is_over(self) => {
                    return Err(wait.timed_out(what, holder));
                }
                Err(Error::LockTimeout { .. }) => drop(locked),
                Err(error) => return Err(error),
            }
            wait.back_off();
        };
        let Some(intent) = decide(&locked, &doomed)? else { return Ok(()) };
        locked.entry.set_intent(Some(intent));
        point(Point::IntentPublished);
        // Nothing else has changed yet, so a failure here leaves the relation as it was.
        self.change_file(id, intent).inspect_err(|_| locked.entry.set_intent(None))?;
        point(Point::FileShrunk);
        doomed.cut(intent.length());
        conclude(locked.entry, intent);
        point(Point::IntentCleared);
        Ok(())
    }

    fn change_file(&self, id: RelationId, intent: Intent) -> Result<()> {
        match intent {
            Intent::Truncate(length) => return self.set_file_length(id, length),
            Intent::Drop => {
                let identity = self.segment().relations[id.index()].identity.get();
                self.unlink(self.segment().paths[id.index()].get(&mut [0; MAX_PATH]), identity)?;
            }
            Intent::Forget => {}
        }
        self.files.close(id);
        Ok(())
    }

    fn unlink(&self, name: &[u8], identity: FileIdentity) -> Result<()> {
        if self.leads_to(name, identity) {
            self.unlink_file(name)?;
        }
        // Counted even if a dead backend had done it already.
        self.segment().header.directory_changes.fetch_add(1, SeqCst);
        Ok(())
    }
}

/// The last stores of a change whose file and frames are done.
fn conclude(entry: &RelationEntry, intent: Intent) {
    entry.length.store(intent.length(), SeqCst);
    if !matches!(intent, Intent::Truncate(_)) {
        entry.set_id(None);
    }
    entry.set_intent(None);
}
