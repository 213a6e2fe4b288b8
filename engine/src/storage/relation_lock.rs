//! A relation's lock, which guards its length, and what its holder does to the file.
//!
//! If the holder dies in a truncate or drop that is decided, the next holder sees to the file.

use super::directory::Directory;
use super::files::Files;
use super::io::FileIo;
use super::logged::LoggedFiles;
use super::redo::Room;
use crate::error::{Error, Result};
use crate::slots::{Locked, OwnedSlot, Wait};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{Intent, RelationEntry, RelationId, Verdict};
use std::os::unix::fs::MetadataExt;
use std::rc::Rc;

/// Disk space past the end of a file that is not worth giving back.
const SLACK: u64 = 64 << 10;

pub(crate) struct LockedRelation<'a> {
    pub(crate) entry: &'a RelationEntry,
    _locked: Locked<'a>,
}

/// Locks relations, and repairs what a dead holder left.
pub struct RelationLocks {
    pub(super) slot: OwnedSlot,
    pub(super) directory: Rc<Directory>,
    pub(super) files: Rc<Files>,
    pub(super) io: Rc<FileIo>,
    pub(crate) logged: Rc<LoggedFiles>,
}

impl RelationLocks {
    /// Locks a relation, first completing what a dead holder left.
    pub(crate) fn lock_relation(&self, id: RelationId) -> Result<LockedRelation<'_>> {
        self.slot.ensure_live()?;
        let entry = self.slot.segment().relation(id).ok_or(Error::Dropped)?;
        let locked = self.slot.lock(&mut Wait::default(), entry.lock(), &|| {
            format!("relation {:?}", self.slot.cluster().relation_label(id))
        })?;
        self.repaired(id, entry, locked)
    }

    /// As [`RelationLocks::lock_relation`], but `None` rather than a wait.
    pub(crate) fn try_lock_relation(&self, id: RelationId) -> Result<Option<LockedRelation<'_>>> {
        let entry = self.slot.segment().relation(id).ok_or(Error::Dropped)?;
        self.slot.try_lock(entry.lock()).map(|locked| self.repaired(id, entry, locked)).transpose()
    }

    /// Completes the truncates, drops and renames of dead backends, so that their disk space comes back.
    pub fn complete_abandoned_changes(&self) {
        let _ = self.directory.settle();
        let decided =
            self.slot.segment().used_relations().iter().filter(|it| it.intent().is_some());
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
            // Nobody may see that the relation is gone or renamed before the disk says so.
            if entry.intent() == Some(Intent::Forget) || entry.renames().is_none() {
                self.directory.settle()?;
            }
            if entry.intent() != Some(Intent::Forget) {
                self.logged.settle(id)?;
            }
            match entry.intent() {
                Some(intent) => {
                    self.change_file(id, intent)?;
                    point(Point::RepairRelationFile);
                    entry.conclude();
                }
                None if !entry.was_writable() => {}
                // An extend may have grown the file and not said so.
                None => match self.io.file_metadata(id) {
                    Ok(file) => {
                        let length = file.len().min(self.slot.segment().max_length());
                        if length > entry.length() {
                            self.logged.log_length(id, length, Room::Reserve)?;
                            entry.grow(length);
                        }
                        // Or only reserved the space, which setting the length gives back.
                        if file.blocks() * 512 > file.len().next_multiple_of(SLACK) + SLACK {
                            entry.times().raise_standing(Verdict::Doubtful);
                            let _ = self.io.set_file_length(id, file.len());
                        }
                    }
                    Err(Error::FileReplaced { .. }) => {}
                    Err(error) => return Err(error),
                },
            }
            entry.end_repair();
            locked.repaired();
        }
        if entry.id() == Some(id) {
            Ok(LockedRelation { entry, _locked: locked })
        } else {
            Err(Error::Dropped)
        }
    }

    pub(crate) fn relation_length(&self, id: RelationId) -> Result<u64> {
        self.slot.ensure_live()?;
        let entry = self.slot.segment().relation(id).ok_or(Error::Dropped)?;
        // A dead backend's change must show now or never.
        if let Some(holder) = entry.lock().owner() {
            self.slot.cluster().reap_if_dead(holder);
        }
        if entry.lock().needs_repair() {
            self.lock_relation(id)?;
        }
        let length = entry.length();
        self.slot.segment().relation(id).map(|_| length).ok_or(Error::Dropped)
    }

    pub(crate) fn relation_blocks(&self, id: RelationId) -> Result<u32> {
        Ok(self.relation_length(id)?.div_ceil(self.slot.page_size() as u64) as u32)
    }

    pub(crate) fn change_file(&self, id: RelationId, intent: Intent) -> Result<()> {
        match intent {
            Intent::Truncate(length) => return self.logged.truncate(id, length),
            Intent::Forget => self.files.close(id),
        }
        Ok(())
    }
}
