//! Removing a relation from the pool, with its overflow fork and its files or without.
//!
//! An overflow fork whose main fork was deleted from outside, or lost to a power cut in the middle of a
//! drop, is a *widow*. It is removed before a new relation gets the name.

use super::forks::{Fate, Forks, Namer};
use super::handles::Handles;
use super::open::Opening;
use super::table::RelationTable;
use crate::error::{Error, Result};
use crate::storage::{Access, Location};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{Intent, RelationId};
use std::path::Path;
use std::rc::Rc;

/// Removes relations.
pub struct Remover {
    pub(super) table: Rc<RelationTable>,
    pub(super) handles: Rc<Handles>,
    pub(super) namer: Rc<Namer>,
}

impl Remover {
    /// Removes a relation from the pool, and keeps its file if it has one.
    pub fn forget_relation(&self, id: RelationId) -> Result<()> {
        self.namer.slot.ensure_live()?;
        self.namer.write_ahead(id, None);
        self.forget(id, true)
    }

    /// Unless it `saves_pages`, or if the file is out of reach, the pages are given up.
    fn forget(&self, id: RelationId, saves_pages: bool) -> Result<()> {
        let Namer { slot, files, locks, resizer, .. } = &*self.namer;
        slot.patiently(|| {
            let locked = locks.lock_relation(id)?;
            slot.ensure_takes_changes()?;
            let doomed = resizer.doom(id, &locked, 0)?;
            let is_saved = saves_pages && self.namer.prepare(id, None, &doomed)? == Fate::Kept;
            if is_saved {
                locks.logged.redo.renew_base(id)?;
            }
            locked.entry.decide(Intent::Forget);
            point(Point::IntentPublished);
            let disowned = if is_saved { Ok(()) } else { locks.logged.disown_records(id) };
            files.close(id);
            resizer.finish(id, &doomed, Intent::Forget);
            disowned
        })
    }

    /// Removes the relation `id`, which the caller has open by `location`.
    pub fn remove_relation(&self, id: RelationId, location: &Location) -> Result<()> {
        let Namer { slot, files, .. } = &*self.namer;
        slot.patiently(|| {
            let name = files.current_location(id, location)?;
            let entry = &slot.segment().relations[id.index()];
            if !name.is_name() || files.leads_to(&name.bytes, |found| !found.belongs_to(entry)) {
                return self.forget_relation(id);
            }
            let opened = [Some(self.handles.keep_open(id)), self.namer.open_overflow(&name)?];
            self.namer.change(&Forks { name: &name.label, opened }, None, |_| Ok(()))
        })
    }

    /// Removes the loader relation `name`. If there is none, it removes the relation `name` and
    /// those that had the name until their file went from outside.
    pub fn drop_named(&self, name: &Location) -> Result<()> {
        let Namer { slot, directory, .. } = &*self.namer;
        slot.ensure_live()?;
        if let Some(id) = self.table.look_up_name(name)? {
            return self.forget_relation(id);
        }
        let existed = slot.patiently(|| {
            let forks = match self.namer.open(name) {
                // The pages of the logged file that was there before are in the way.
                Err(Error::FileReplaced { .. }) => {
                    directory.lock()?.ensure_not_moved(&name.label)?;
                    self.remove_orphans(name).and_then(|_| self.namer.open(name))?
                }
                forks => forks?,
            };
            let mut existed = forks.ids()[0].is_some();
            self.namer.change(&forks, None, |directory| {
                existed |= directory.registered(&name.label)?.is_some();
                Ok(())
            })?;
            Ok(existed)
        })?;
        match self.remove_orphans(name) {
            // The drop stands, and a checkpoint reports whatever is left.
            _ if existed => Ok(()),
            Ok(0) => Err(Error::NotFound { relation: name.label.to_string() }),
            removed => removed.map(drop),
        }
    }

    /// Removes the relations that are or were at `path`, and keeps any file that is there.
    pub fn drop_at(&self, path: &Path) -> Result<()> {
        let (location, opener) = (Location::former_path(path)?, &self.namer.opener);
        let orphans = self.remove_orphans(&location)?;
        match opener.open_relation(&location, Opening::existing(Access::ReadOnly)) {
            Ok(opened) => self.forget_relation(opened.id),
            Err(Error::FileChanged { .. }) => {
                self.forget(opener.open_relation(&location, Opening::UNVERIFIED)?.id, false)
            }
            Err(_) if orphans > 0 => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Removes the overflow fork of `name`, unless the main fork has a file by now.
    pub(super) fn remove_widow(&self, name: &Location) -> Result<()> {
        self.namer.slot.patiently(|| match self.namer.open(name)? {
            forks if forks.ids()[0].is_none() => self.namer.change(&forks, None, |_| Ok(())),
            _ => Ok(()),
        })
    }

    /// Removes a relation that was made in vain, unless somebody else has a use for it by now.
    pub(super) fn unmake(&self, id: RelationId, name: &Location) {
        let (slot, opened) = (&self.namer.slot, [Some(self.handles.keep_open(id)), None]);
        let _ = self.namer.change(&Forks { name: &name.label, opened }, None, |directory| {
            let is_alone =
                slot.segment().openers(id.index()).iter().all(|opener| opener == slot.id());
            let is_unused = is_alone && slot.segment().relations[id.index()].length() == 0;
            if is_unused && !directory.is_marked(&name.label) {
                Ok(())
            } else {
                Err(Error::Dropped)
            }
        });
    }

    /// Removes the forks of `location` whose files are gone, and says how many there were.
    fn remove_orphans(&self, location: &Location) -> Result<usize> {
        let forks = [Some(location.clone()), location.overflow().ok()].into_iter().flatten();
        let known = forks.map(|fork| self.table.files_at(&fork)).collect::<Result<Vec<_>>>()?;
        let mut orphans =
            known.into_iter().flatten().filter(|&id| !self.namer.files.is_at_its_path(id));
        orphans.try_fold(0, |count, id| match self.forget_relation(id) {
            Ok(()) => Ok(count + 1),
            Err(Error::Dropped) => Ok(count),
            Err(error) => Err(error),
        })
    }
}
