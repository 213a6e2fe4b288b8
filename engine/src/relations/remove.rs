//! Removing a relation, with its overflow fork and its files.
//!
//! Both forks are locked and claimed before either changes. The main fork's file goes first and
//! decides the matter. An overflow fork that is then left is a *widow*, and is removed before a new
//! relation gets the name.

use super::discard::Doomed;
use super::handles::Opened;
use super::open::{Opener, Opening};
use super::resize::Resizer;
use super::table::RelationTable;
use crate::error::{Error, Result};
use crate::slots::{OwnedSlot, Patience};
use crate::storage::{Access, DirtyPages, Files, Location, RelationLocks, Syncs, WriteBack};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{Intent, RelationId};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::rc::Rc;

/// One fork to remove, and the name of its file if that is to be deleted.
#[derive(Clone, Copy)]
struct Fork<'a> {
    id: RelationId,
    name: Option<&'a Location>,
}

/// What becomes of a fork's file.
#[derive(Clone, Copy, PartialEq)]
enum Fate {
    /// There is none, or it is out of reach.
    Absent,
    Deleted,
    /// It lives on under some name, so it must get every commit.
    Kept,
}

impl Fate {
    fn intent(self) -> Intent {
        if self == Fate::Deleted { Intent::Drop } else { Intent::Forget }
    }
}

/// Removes relations.
pub struct Remover {
    pub(super) slot: OwnedSlot,
    pub(super) files: Rc<Files>,
    pub(super) syncs: Rc<Syncs>,
    pub(super) write_back: Rc<WriteBack>,
    pub(super) locks: Rc<RelationLocks>,
    pub(super) table: Rc<RelationTable>,
    pub(super) resizer: Rc<Resizer>,
    pub(super) opener: Rc<Opener>,
}

impl Remover {
    /// Removes a relation from the pool, and keeps its file if it has one.
    pub fn forget_relation(&self, id: RelationId) -> Result<()> {
        self.remove_forks(Fork { id, name: None }, None, || true)
    }

    /// Removes the relation `id`, which was opened at `location`.
    pub fn remove_relation(&self, id: RelationId, location: &Location) -> Result<()> {
        let fork = location.overflow().ok();
        let opened =
            fork.as_ref().map(|fork| self.open_fork_to_remove(fork)).transpose()?.flatten();
        let overflow = opened.as_ref().map(|opened| Fork { id: opened.id, name: fork.as_ref() });
        let main = Fork { id, name: Some(location).filter(|location| location.is_name()) };
        self.remove_forks(main, overflow, || true)
    }

    /// Removes the loader relation `name`. If there is none, it removes the relation `name` and
    /// those that had the name until their file went from outside.
    pub fn drop_named(&self, name: &Location) -> Result<()> {
        if let Some(id) = self.table.look_up_name(name)? {
            return self.forget_relation(id);
        }
        if let Some(opened) = self.open_to_remove(name)? {
            self.remove_relation(opened.id, name)?;
            // The drop stands, and a checkpoint reports whatever is left.
            let _ = self.remove_orphans(name);
            return Ok(());
        }
        self.remove_widowed_fork(name)?;
        match self.remove_orphans(name)? {
            0 => Err(Error::NotFound { relation: name.label.to_string() }),
            _ => Ok(()),
        }
    }

    /// Removes the relations that are or were at `path`, and keeps any file that is there.
    pub fn drop_at(&self, path: &Path) -> Result<()> {
        let location = Location::former_path(path)?;
        let orphans = self.remove_orphans(&location)?;
        let id = match self.opener.open_relation(&location, Opening::existing(Access::ReadOnly)) {
            Ok(opened) => return self.forget_relation(opened.id),
            Err(Error::FileChanged { .. }) => {
                self.opener.open_relation(&location, Opening::UNVERIFIED)?.id
            }
            Err(_) if orphans > 0 => return Ok(()),
            Err(error) => return Err(error),
        };
        self.slot.patiently(|| {
            let locked = self.locks.lock_relation(id)?;
            self.slot.ensure_takes_changes()?;
            self.resizer.carry_out(id, &self.resizer.doom(id, &locked, 0)?, Intent::Forget)
        })
    }

    /// Removes the overflow fork of `name`, if there is one and the main fork's file is gone.
    pub(super) fn remove_widowed_fork(&self, name: &Location) -> Result<()> {
        let Ok(fork) = name.overflow() else { return Ok(()) };
        let Some(opened) = self.open_fork_to_remove(&fork)? else { return Ok(()) };
        let is_widowed = || !self.files.leads_to(&name.bytes, |_| true);
        match self.remove_forks(Fork { id: opened.id, name: Some(&fork) }, None, is_widowed) {
            Err(Error::Dropped) => Ok(()),
            removed => removed,
        }
    }

    fn open_to_remove(&self, location: &Location) -> Result<Option<Opened<'_>>> {
        let opening = Opening { access: Access::ReadWrite, ..Opening::UNVERIFIED };
        match self.opener.open_relation(location, opening) {
            Err(Error::NotFound { .. }) => Ok(None),
            opened => opened.map(Some),
        }
    }

    fn open_fork_to_remove(&self, fork: &Location) -> Result<Option<Opened<'_>>> {
        match self.open_to_remove(fork) {
            // Something that is not ours has the name.
            Err(Error::InvalidRelation { .. }) => Ok(None),
            opened => opened,
        }
    }

    /// Removes the forks of `location` whose files are gone, and says how many there were.
    fn remove_orphans(&self, location: &Location) -> Result<usize> {
        let forks = [Some(location.clone()), location.overflow().ok()].into_iter().flatten();
        let known = forks.map(|fork| self.table.files_at(&fork)).collect::<Result<Vec<_>>>()?;
        let mut orphans = known.into_iter().flatten().filter(|&id| !self.files.is_at_its_path(id));
        orphans.try_fold(0, |count, id| match self.forget_relation(id) {
            Ok(()) => Ok(count + 1),
            Err(Error::Dropped) => Ok(count),
            Err(error) => Err(error),
        })
    }

    fn fate(&self, fork: Fork<'_>) -> Result<Fate> {
        let entry = self.slot.segment().relation(fork.id).ok_or(Error::Dropped)?;
        if entry.has_loader()
            || self.slot.cluster().is_local()
            || !self.files.is_at_its_path(fork.id)
        {
            return Ok(Fate::Absent);
        }
        let is_only_name = |name: &Location| {
            self.files.leads_to(&name.bytes, |found| {
                found.identity == entry.identity() && found.metadata.nlink() == 1
            })
        };
        Ok(if fork.name.is_some_and(is_only_name) { Fate::Deleted } else { Fate::Kept })
    }

    /// For the holder of a fork's lock and claims: does all that may fail and changes nothing.
    fn prepare(&self, fork: Fork<'_>, doomed: &Doomed<'_>) -> Result<Fate> {
        let fate = self.fate(fork)?;
        if fate == Fate::Kept {
            doomed.frames().try_for_each(|frame| self.write_back.write_claimed(frame))?;
            self.syncs.sync_file(fork.id)?;
        }
        Ok(fate)
    }

    /// Deletes the name of a file that has others too.
    fn unlink_if_kept(&self, fork: Fork<'_>, fate: Fate) -> Result<()> {
        let name = fork.name.filter(|_| fate != Fate::Deleted);
        name.map_or(Ok(()), |name| self.locks.unlink(fork.id, &name.bytes))
    }

    /// Removes both forks or neither. `is_wanted` has the last word, with nobody else at them.
    fn remove_forks(
        &self,
        main: Fork<'_>,
        overflow: Option<Fork<'_>>,
        is_wanted: impl Fn() -> bool,
    ) -> Result<()> {
        self.slot.ensure_live()?;
        // Most of the waiting for the disk is done before anybody is kept from the pages.
        for fork in [main].into_iter().chain(overflow) {
            if self.fate(fork).is_ok_and(|fate| fate == Fate::Kept) {
                let written =
                    self.write_back.write_back(&DirtyPages(&self.slot).of(fork.id), Patience::Wait);
                // A failure comes again below, unless the relation is gone by then.
                let _ = written.and_then(|_| self.syncs.sync_file(fork.id));
            }
        }
        self.slot.patiently(|| {
            let main_lock = self.locks.lock_relation(main.id)?;
            let other = match overflow.map(|fork| Ok((fork, self.locks.lock_relation(fork.id)?))) {
                Some(Err(Error::Dropped)) => None,
                other => other.transpose()?,
            };
            self.slot.ensure_takes_changes()?;
            if !is_wanted() {
                return Ok(());
            }
            let main_pages = self.resizer.doom(main.id, &main_lock, 0)?;
            let other = other.as_ref().map(|(fork, locked)| {
                let pages = self.resizer.doom(fork.id, locked, 0)?;
                Ok::<_, Error>((*fork, locked.entry, self.prepare(*fork, &pages)?, pages))
            });
            let other = other.transpose()?;
            let main_fate = self.prepare(main, &main_pages)?;

            self.unlink_if_kept(main, main_fate)?;
            main_lock.entry.decide(main_fate.intent());
            point(Point::IntentPublished);
            other.iter().for_each(|(_, entry, fate, _)| entry.decide(fate.intent()));
            self.locks.change_file(main.id, main_fate.intent()).inspect_err(|_| {
                other.iter().for_each(|(_, entry, ..)| entry.call_off());
                main_lock.entry.call_off();
            })?;
            if let Some((fork, _, fate, pages)) = &other {
                // A file that stays is a widow.
                let _ = self
                    .unlink_if_kept(*fork, *fate)
                    .and(self.locks.change_file(fork.id, fate.intent()));
                self.resizer.finish(fork.id, pages, fate.intent());
            }
            self.resizer.finish(main.id, &main_pages, main_fate.intent());
            Ok(())
        })
    }
}
