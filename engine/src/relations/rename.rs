//! Giving a relation another name, in place of any relation that has it.

use super::checkpoint::Checkpointer;
use super::forks::{Forks, Namer, overtaken};
use crate::error::{Error, Result};
use crate::pages::Pages;
use crate::storage::{Access, Location, LockedDirectory, MAX_LOGGED_NAME, is_file};
use std::os::unix::fs::MetadataExt;
use std::rc::Rc;

/// Renames relations.
pub struct Renamer {
    pub(super) pages: Rc<Pages>,
    pub(super) namer: Rc<Namer>,
    pub(super) checkpointer: Rc<Checkpointer>,
}

impl Renamer {
    /// It happens whole or not at all, and is on disk when it returns, with all that the relation held.
    pub fn rename(&self, old: &Location, new: &Location) -> Result<()> {
        self.pages.ensure_no_batch("rename a relation")?;
        self.namer.slot.patiently(|| {
            let source = self.namer.open(old)?;
            let [Some(_), overflow] = source.ids() else {
                return Err(Error::NotFound { relation: old.label.to_string() });
            };
            if old.bytes == new.bytes {
                return Ok(());
            }
            if overflow.is_some() {
                new.overflow()?;
            }
            let target = self.namer.open(new)?;
            let mut ids = Vec::from_iter(source.ids().into_iter().chain(target.ids()).flatten());
            ids.sort_unstable();
            if let Some(pair) = ids.windows(2).find(|pair| pair[0] == pair[1]) {
                let is_link = |id| {
                    self.namer
                        .files
                        .reopen(id, Access::ReadOnly)
                        .is_ok_and(|it| it.metadata().is_ok_and(|it| it.nlink() > 1))
                };
                let link = || new.invalid("it is a hard link to the file that is to be renamed");
                return Err(if is_link(pair[0]) { link() } else { overtaken(source.name) });
            }
            // Or a power cut could leave the name with neither relation's contents.
            for id in source
                .ids()
                .into_iter()
                .flatten()
                .filter(|&id| !self.namer.locks.logged.is_logged(id))
            {
                match self.checkpointer.sync_relation(id) {
                    Err(Error::Dropped) => return Err(overtaken(source.name)),
                    synced => synced?,
                }
            }
            self.namer
                .change(&target, Some(&source), |directory| self.check(directory, &source, &target))
        })
    }

    fn check(
        &self,
        directory: &LockedDirectory<'_>,
        source: &Forks<'_>,
        target: &Forks<'_>,
    ) -> Result<()> {
        let dir = self.namer.slot.cluster().dir();
        if !is_file(dir, source.name) {
            return Err(overtaken(source.name));
        }
        if directory.is_marked(source.name) && target.name.len() > MAX_LOGGED_NAME {
            let reason = format!("a logged relation has a name of up to {MAX_LOGGED_NAME} bytes");
            return Err(Error::Logging { relation: source.name.to_owned(), reason });
        }
        let mut without_file =
            source.each().chain(target.each()).filter(|(_, name)| !is_file(dir, name));
        without_file.try_for_each(|(_, name)| self.namer.opener.ensure_vacant(directory, &name))
    }
}
