//! The two forks of a name, as a drop or a rename holds them.

use super::discard::Doomed;
use super::handles::Opened;
use super::open::{Opener, Opening};
use super::resize::Resizer;
use crate::error::{Error, Result};
use crate::slots::{OwnedSlot, Patience, Wait};
use crate::storage::{
    Access, Directory, DirtyPages, Files, FoundFile, Location, LockedDirectory, RelationLocks,
    Syncs, WriteBack,
};
use pagepool_shmem::{ForkIds, Intent, NameChange, RelationId};
use std::os::unix::fs::MetadataExt;
use std::rc::Rc;

/// Those forks of a name that had a file a moment ago, kept open.
pub(super) struct Forks<'a> {
    pub(super) name: &'a str,
    pub(super) opened: [Option<Opened<'a>>; 2],
}

impl Forks<'_> {
    pub(super) fn ids(&self) -> ForkIds {
        self.opened.each_ref().map(|fork| fork.as_ref().map(|opened| opened.id))
    }

    /// Each fork's id, with the name of its file.
    pub(super) fn each(&self) -> impl Iterator<Item = (Option<RelationId>, String)> + use<> {
        self.ids().into_iter().zip(Location::fork_names(self.name))
    }
}

/// What becomes of the file of a fork that is removed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fate {
    /// There is none, or it is out of reach.
    Absent,
    Deleted,
    /// It lives on under some name, so it must get every commit.
    Kept,
}

/// Has [`OwnedSlot::patiently`] begin again, since the name has come to mean something else.
pub(super) fn overtaken(name: &str) -> Error {
    Wait::default().timed_out(format!("the name {name:?}"), "other backends".into())
}

/// Takes names from relations, and gives them new ones.
pub struct Namer {
    pub(super) slot: OwnedSlot,
    pub(super) directory: Rc<Directory>,
    pub(super) files: Rc<Files>,
    pub(super) syncs: Rc<Syncs>,
    pub(super) write_back: Rc<WriteBack>,
    pub(super) locks: Rc<RelationLocks>,
    pub(super) resizer: Rc<Resizer>,
    pub(super) opener: Rc<Opener>,
}

impl Namer {
    /// Opens the forks of `name` for a caller that will use no page.
    pub(super) fn open<'a>(&'a self, name: &'a Location) -> Result<Forks<'a>> {
        Ok(Forks { name: &name.label, opened: [self.open_fork(name)?, self.open_overflow(name)?] })
    }

    pub(super) fn open_overflow(&self, name: &Location) -> Result<Option<Opened<'_>>> {
        match name.overflow().and_then(|fork| self.open_fork(&fork)) {
            // It cannot have one, or something that is not ours has the name.
            Err(Error::InvalidRelation { .. }) => Ok(None),
            opened => opened,
        }
    }

    fn open_fork(&self, location: &Location) -> Result<Option<Opened<'_>>> {
        match self
            .opener
            .open_relation(location, Opening { access: Access::ReadWrite, ..Opening::UNVERIFIED })
        {
            Err(Error::NotFound { .. }) => Ok(None),
            opened => opened.map(Some),
        }
    }

    /// For the fork `id`, whose file loses `name` if there is one.
    pub(super) fn fate(&self, id: RelationId, name: Option<&str>) -> Result<Fate> {
        let entry = self.slot.segment().relation(id).ok_or(Error::Dropped)?;
        if entry.has_loader() || self.slot.cluster().is_local() || !self.files.is_at_its_path(id) {
            return Ok(Fate::Absent);
        }
        let is_only_name = |name: &str| {
            self.files.leads_to(name.as_bytes(), |found| {
                found.identity == entry.identity() && found.metadata.nlink() == 1
            })
        };
        Ok(if name.is_some_and(is_only_name) { Fate::Deleted } else { Fate::Kept })
    }

    /// Does most of the waiting for the disk before anybody is kept from the pages. A failure comes again
    /// in [`Namer::prepare`], unless the relation is gone by then.
    pub(super) fn write_ahead(&self, id: RelationId, name: Option<&str>) {
        if self.fate(id, name).is_ok_and(|fate| fate == Fate::Kept) {
            let written =
                self.write_back.write_back(&DirtyPages(&self.slot).of(id), Patience::Wait);
            let _ = written.and_then(|_| self.syncs.sync_file(id));
        }
    }

    /// For the holder of a fork's lock and claims: does all that may fail and changes nothing.
    pub(super) fn prepare(
        &self,
        id: RelationId,
        name: Option<&str>,
        doomed: &Doomed<'_>,
    ) -> Result<Fate> {
        let fate = self.fate(id, name)?;
        if fate == Fate::Kept {
            doomed.frames().try_for_each(|frame| self.write_back.write_claimed(frame))?;
            self.syncs.sync_file(id)?;
        }
        Ok(fate)
    }

    /// For the holder of the directory's lock: fails unless the name has just these forks.
    fn ensure_current(&self, directory: &LockedDirectory<'_>, forks: &Forks<'_>) -> Result<()> {
        for (id, name) in forks.each() {
            directory.ensure_not_moved(&name)?;
            let is_current = match (FoundFile::at(self.slot.cluster().dir(), &name)?, id) {
                (Some(found), Some(id)) => {
                    found.belongs_to(&self.slot.segment().relations[id.index()])
                }
                // Its file was deleted from outside.
                (None, Some(id)) => self.slot.cluster().has_path(id, name.as_bytes()),
                (found, None) => found.is_none(),
            };
            if !is_current {
                return Err(overtaken(forks.name));
            }
        }
        Ok(())
    }

    /// One attempt to remove the forks `removed`, and to give their name to `moved` if there is that. Both
    /// forks of each change, or none. `is_allowed` has the last word, with nobody else at them.
    pub(super) fn change(
        &self,
        removed: &Forks<'_>,
        moved: Option<&Forks<'_>>,
        is_allowed: impl FnOnce(&LockedDirectory<'_>) -> Result<()>,
    ) -> Result<()> {
        let lost = Vec::from_iter(removed.each().filter_map(|(id, name)| Some((id?, name))));
        lost.iter().for_each(|(id, name)| self.write_ahead(*id, Some(name)));
        let all = || [removed].into_iter().chain(moved);
        let mut ids = Vec::from_iter(all().flat_map(Forks::ids).flatten());
        // In one order, or two renames could wait for each other.
        ids.sort_unstable();
        let lock = |&id: &RelationId| match self.locks.lock_relation(id) {
            Err(Error::Dropped) => Err(overtaken(removed.name)),
            locked => locked.map(|locked| (id, locked)),
        };
        let locks = ids.iter().map(lock).collect::<Result<std::collections::BTreeMap<_, _>>>()?;
        self.slot.ensure_takes_changes()?;
        let mut claimed = Vec::new();
        for (id, name) in &lost {
            let doomed = self.resizer.doom(*id, &locks[id], 0)?;
            self.prepare(*id, Some(name), &doomed)?;
            claimed.push((*id, doomed));
        }
        if moved.is_some() || ids.iter().any(|&id| self.locks.logged.is_logged(id)) {
            self.locks.logged.flush_all()?;
        }

        let mut directory = self.directory.lock()?;
        all().try_for_each(|forks| self.ensure_current(&directory, forks))?;
        is_allowed(&directory)?;
        // A file with several names is known by one of them, which need not be this one.
        let known_by_it = |(id, name): (Option<RelationId>, String)| {
            id.filter(|&id| self.slot.cluster().has_path(id, name.as_bytes()))
        };
        let mut renamed = moved.into_iter().flat_map(Forks::each).map(known_by_it);
        let outcome = directory.change_names(&NameChange {
            from: moved.unwrap_or(removed).name,
            to: moved.map(|_| removed.name),
            removed: removed.ids(),
            moved: std::array::from_fn(|_| renamed.next().flatten()),
        });
        drop(directory);
        for (id, doomed) in claimed.iter().filter(|(id, _)| locks[id].entry.intent().is_some()) {
            self.files.close(*id);
            self.resizer.finish(*id, doomed, Intent::Forget);
        }
        outcome
    }
}
