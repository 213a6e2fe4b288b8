//! Finding out whether a file is logged, whatever has been done to its name, and changing that.

use super::control::Control;
use super::lock::LockedDirectory;
use super::mark::Mark;
use super::registry::MAX_FILES;
use super::small_file::{self, is_file};
use super::sums_file::SumsFile;
use super::transition::{Inode, RegistryEntry, Step, Transition};
use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::storage::found_file::FoundFile;
use crate::storage::location::Location;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::MAX_FILE_NAME;
use std::os::unix::fs::MetadataExt;

pub(super) fn moved(relation: &str, to: &str) -> Error {
    let problem = format!(
        "its file was moved to {to:?} outside pagepool; move it back and use `pagepool rename`, or move it out of the directory"
    );
    Error::LoggedFile { relation: relation.to_owned(), problem }
}

/// Whether a relation that was moved with its mark still has its overflow fork under the old name.
pub(super) fn leaves_fork_behind(dir: &DataDir, from: &str, to: &str) -> bool {
    let has_fork = |name| is_file(dir, &Location::fork_names(name)[1]);
    Location::main_of(from) == from && has_fork(from) && !has_fork(to)
}

impl LockedDirectory<'_> {
    /// What the registry says of the name.
    pub(crate) fn registered(&self, name: &str) -> Result<Option<RegistryEntry>> {
        self.ensure_settled().map(|()| self.registry.named(name).cloned())
    }

    /// Whether the registry or a mark says that a file of this name is logged.
    pub(crate) fn is_marked(&self, name: &str) -> bool {
        self.registry.named(name).is_some() || is_file(self.dir(), &Mark::name(name))
    }

    /// Fails if the name has to do with a change that could not be completed.
    pub(crate) fn ensure_usable(&self, name: &str) -> Result<()> {
        let (main, room) = (Location::main_of(name), &mut [[0; MAX_FILE_NAME]; 2]);
        let is_pending =
            self.state().pending(room).is_some_and(|it| it.from == main || it.to == Some(main));
        if is_pending || self.is_marked(name) { self.ensure_settled() } else { Ok(()) }
    }

    /// The entry of the file that was found at `location`, if the registry knows its inode. It fails if
    /// the file has lost the name that it is logged under.
    pub(crate) fn recognize(
        &mut self,
        location: &Location,
        found: &FoundFile,
    ) -> Result<Option<RegistryEntry>> {
        let (dir, name) = (self.dir(), Location::file_name_at(self.dir(), &location.bytes));
        let is_on_our_disk = || {
            name.is_some()
                || dir.file().metadata().is_ok_and(|dir| dir.dev() == found.identity.device)
        };
        let own = name.and_then(|name| self.registry.named(name)).filter(|it| it.inode.is(found));
        let known = own
            .or_else(|| self.registry.of_inode(found.identity.into()).filter(|_| is_on_our_disk()));
        let Some(known) = known.cloned() else { return Ok(None) };
        self.ensure_settled()?;
        if known.inode != found.identity.into() {
            // overlayfs has copied it up.
            return self
                .register(None, RegistryEntry { inode: found.identity.into(), ..known })
                .map(Some);
        }
        if name == Some(&known.name)
            || FoundFile::at(dir, &known.name)?.is_some_and(|it| it.identity == found.identity)
        {
            return Ok(Some(known));
        }
        // It may have been moved together with its hidden files.
        let has_its_mark =
            |name: &&str| Mark::read(dir, name).is_ok_and(|mark| mark == Some(known.mark));
        let name = name
            .filter(has_its_mark)
            .filter(|name| !leaves_fork_behind(dir, &known.name, name))
            .ok_or_else(|| moved(&known.name, &location.label))?;
        self.ensure_not_moved(name)?;
        self.register(Some(known.name.clone()), RegistryEntry { name: name.to_owned(), ..known })
            .map(Some)
    }

    /// Corrects what the registry says of a file, which it had under the name `former` if that is another.
    fn register(&mut self, former: Option<String>, entry: RegistryEntry) -> Result<RegistryEntry> {
        let transition = Transition {
            remove: Vec::from_iter(former),
            set: vec![entry.clone()],
            steps: Vec::new(),
        };
        self.make_room(&transition, true).and_then(|()| self.record(transition)).map(|()| entry)
    }

    /// As [`LockedDirectory::recognize`]. A file that has come from elsewhere is logged as its name was, but
    /// under a new number, so that no record of the log reaches it.
    pub(crate) fn identify(
        &mut self,
        location: &Location,
        found: &FoundFile,
    ) -> Result<Option<RegistryEntry>> {
        let known = self.recognize(location, found)?;
        let name = Location::file_name_at(self.dir(), &location.bytes);
        let Some(name) = name.filter(|name| known.is_none() && self.is_marked(name)) else {
            return Ok(known);
        };
        self.ensure_not_moved(name)?;
        let mark = Mark::new(self.mark_of(name, found)?.and_then(|mark| mark.checksum_page_size));
        self.mark(name, found.identity.into(), mark).map(Some)
    }

    /// How the file that was found under `name` is logged, or will be once it is opened.
    pub(in crate::storage) fn mark_of(
        &self,
        name: &str,
        found: &FoundFile,
    ) -> Result<Option<Mark>> {
        if let Some(known) = self.registry.of_inode(found.identity.into()) {
            return Ok(Some(known.mark));
        }
        let earlier = self.registry.named(name);
        let checksum_page_size = match Mark::read(self.dir(), name) {
            Ok(Some(mark)) if !earlier.is_some_and(|it| it.inode.is(found)) => {
                mark.checksum_page_size
            }
            Ok(None) if earlier.is_none() => return Ok(None),
            Ok(_) | Err(Error::LogUnusable { .. }) => {
                earlier.and_then(|it| it.mark.checksum_page_size)
            }
            Err(error) => return Err(error),
        };
        // A mark's own number may be that of the file that it was copied from.
        Ok(Some(Mark { number: earlier.map_or(0, |it| it.mark.number), checksum_page_size }))
    }

    /// Fails if the logged file that had this name has just another one in the directory now.
    pub(crate) fn ensure_not_moved(&self, name: &str) -> Result<()> {
        let Some(known) = self.registry.named(name) else { return Ok(()) };
        if FoundFile::at(self.dir(), name)?.is_some_and(|found| known.inode.is(&found)) {
            return Ok(());
        }
        known.inode.find(self.dir(), name)?.map_or(Ok(()), |other| Err(moved(name, &other)))
    }

    /// Before a file is made under a name that has none: fails if a logged file ought to be there. One
    /// that went together with its mark was meant to go, unless it is an overflow fork, which is hidden too.
    pub(crate) fn ensure_not_missing(&self, name: &str) -> Result<()> {
        self.ensure_not_moved(name)?;
        let way_out = match self.registry.named(name) {
            Some(_) if Location::main_of(name) != name => {
                match is_file(self.dir(), Location::main_of(name)) {
                    true => "stop the daemon and run `ctl discard-log`",
                    false => return Ok(()),
                }
            }
            Some(_) if is_file(self.dir(), &Mark::name(name)) => "drop the relation",
            _ => return Ok(()),
        };
        let problem = format!("its file is missing; put it back, or {way_out} to give it up");
        Err(Error::LoggedFile { relation: name.to_owned(), problem })
    }

    /// Makes the file `name` logged. Its checksums, if it is to have any, are made already.
    pub(crate) fn mark(&mut self, name: &str, inode: Inode, mark: Mark) -> Result<RegistryEntry> {
        let (slot, dir) = (self.slot, self.dir());
        if self.registry.entries().len() >= MAX_FILES && self.registry.named(name).is_none() {
            let reason = format!("a data directory can have {MAX_FILES} logged files");
            return Err(Error::Logging { relation: name.to_owned(), reason });
        }
        let entry = RegistryEntry { name: name.to_owned(), inode, mark };
        let transition = Transition { set: vec![entry.clone()], ..Transition::default() };
        // No more room is taken than a drop gives back, so a full disk cannot keep a file from being dropped.
        self.make_room(&transition, self.registry.named(name).is_some())?;
        slot.while_syncing(|| {
            // So that a logged file without it shows that the log was lost.
            if self.registry.entries().len() == 0 && Control::read(dir)?.is_none() {
                Control::default().write(dir)?;
            }
            if self.registry.named(name).is_some() {
                mark.supersede(dir, name)?
            } else {
                mark.write(dir, name)?
            }
            // The registry must not name a file that a power cut could take away.
            small_file::sync_directory(dir)
        })?;
        point(Point::MarkWritten);
        self.record(transition)?;
        if mark.checksum_page_size.is_none() {
            // Nothing reads it any more.
            let _ = small_file::remove(dir, &SumsFile::name(name));
        }
        Ok(entry)
    }

    /// After a change of the mark that was cut off: takes back what the registry does not have, and gives
    /// what that says of `name`.
    pub(crate) fn settle_mark(&self, name: &str) -> Result<Option<RegistryEntry>> {
        let (dir, known) = (self.dir(), self.registered(name)?);
        if Mark::read(dir, name)
            .is_ok_and(|mark| mark.is_some() && mark != known.as_ref().map(|it| it.mark))
        {
            self.slot.while_syncing(|| {
                match &known {
                    Some(known) => known.mark.supersede(dir, name),
                    None => small_file::remove(dir, &Mark::name(name)),
                }
                .and_then(|()| small_file::sync_directory(dir))
            })?;
        }
        Ok(known)
    }

    /// Makes the file `name` unlogged. It is synced.
    pub(crate) fn unmark(&mut self, name: &str) -> Result<()> {
        let steps = [Mark::name(name), SumsFile::name(name)]
            .map(|it| Step::of(self.dir(), it, None).transpose());
        let steps = steps.into_iter().flatten().collect::<Result<_>>()?;
        let transition = Transition { remove: vec![name.to_owned()], set: Vec::new(), steps };
        self.make_room(&transition, true).and_then(|()| self.record(transition))
    }

    /// Keeps the log's records from the file `name`, whose pages the user has given up.
    pub(crate) fn disown_records(&mut self, name: &str, number: u64) -> Result<()> {
        let Some(known) = self.registered(name)?.filter(|it| it.mark.number == number) else {
            return Ok(());
        };
        self.mark(name, known.inode, Mark::new(known.mark.checksum_page_size)).map(drop)
    }
}
