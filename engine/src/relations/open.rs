//! Opening a file as a relation.
//!
//! A file that the table knows by this very path needs only the table's lock. Any other open takes the
//! directory's lock first, and so comes wholly before or after each create, mark, rename and drop.

use super::handles::{Handles, Opened};
use super::reclaim::Reclaimer;
use super::refresh::{Refresher, take_as_it_is};
use super::table::RelationTable;
use crate::error::{Error, Result};
use crate::slots::{OwnedSlot, Wait};
use crate::storage::{
    Access, Directory, FileIo, Files, FoundFile, Location, LockedDirectory, RegistryEntry,
    RelationLocks, ensure_page_size, follow_registry, is_file,
};
use crate::sys::gentle_file::GentleFile;
use nix::fcntl::OFlag;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{CopyUp, Intent, NewRelation, RelationEntry, RelationId, RelationKind};
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

/// How to open a relation.
#[derive(Clone, Copy)]
pub(crate) struct Opening {
    pub(crate) access: Access,
    /// Whether the pages are brought in line with a file that another program has changed.
    pub(crate) verifies: bool,
}

impl Opening {
    /// For a caller that will use no page.
    pub(crate) const UNVERIFIED: Self =
        Self { verifies: false, ..Self::existing(Access::ReadOnly) };

    pub(crate) const fn existing(access: Access) -> Self {
        Self { access, verifies: true }
    }
}

/// How to make a file that is missing.
#[derive(Clone, Copy)]
pub(super) struct Creation<'a> {
    /// Asked under the directory's lock.
    pub(super) is_allowed: &'a dyn Fn() -> Result<()>,
    /// Removes the overflow fork that an earlier relation of the name has left.
    pub(super) remove_widow: &'a dyn Fn() -> Result<()>,
}

enum Entered<'a> {
    Open {
        opened: Opened<'a>,
        file: GentleFile,
        is_new: bool,
    },
    /// Only the holder of its lock can tell whether it may be used as it is.
    Unsettled(RelationId, GentleFile),
    /// This logged relation has the path, and another file.
    Taken(RelationId),
    /// See [`Creation::remove_widow`].
    HasWidow,
    /// Its entry has just gone.
    Again,
}

/// Opens files as relations.
pub struct Opener {
    pub(super) slot: OwnedSlot,
    pub(super) directory: Rc<Directory>,
    pub(super) files: Rc<Files>,
    pub(super) io: Rc<FileIo>,
    pub(super) locks: Rc<RelationLocks>,
    pub(super) table: Rc<RelationTable>,
    pub(super) handles: Rc<Handles>,
    pub(super) reclaimer: Rc<Reclaimer>,
    pub(super) refresher: Rc<Refresher>,
}

impl Opener {
    pub(super) fn open_relation(
        &self,
        location: &Location,
        opening: Opening,
    ) -> Result<Opened<'_>> {
        self.open_or_create(location, opening, None).map(|(opened, _)| opened)
    }

    /// Also says whether this call made the file.
    pub(super) fn open_or_create(
        &self,
        location: &Location,
        opening: Opening,
        creation: Option<Creation<'_>>,
    ) -> Result<(Opened<'_>, bool)> {
        loop {
            match creation {
                Some(_) => self.slot.ensure_takes_changes()?,
                None => self.slot.ensure_live()?,
            }
            let enter = || self.enter(location, opening, creation);
            let known = self.open_known(location, opening)?;
            let (opened, file, is_new) =
                match known.map_or_else(|| self.reclaimer.making_room(enter), Ok)? {
                    Entered::Open { opened, file, is_new } => (opened, file, is_new),
                    Entered::Unsettled(id, file) => {
                        match self.open_under_lock(id, location, &file, opening) {
                            // The name may mean another file by now.
                            Err(Error::Dropped) => continue,
                            opened => (opened?, file, false),
                        }
                    }
                    Entered::Taken(id) => match self.reclaimer.reclaim(id) {
                        Ok(true) | Err(Error::Dropped) => continue,
                        _ => return Err(self.slot.cluster().file_replaced(id)),
                    },
                    Entered::HasWidow => {
                        creation.iter().try_for_each(|creation| (creation.remove_widow)())?;
                        continue;
                    }
                    Entered::Again => continue,
                };
            self.files.remember_file(opened.id, file, opening.access);
            return Ok((opened, is_new));
        }
    }

    fn open_failure(&self, location: &Location, source: io::Error) -> Error {
        let path = self.slot.cluster().dir().path().join(OsStr::from_bytes(&location.bytes));
        match source.raw_os_error() {
            Some(libc::ELOOP) => location.invalid(
                "it is a symbolic link, which may lead out of the data directory; open it by path",
            ),
            _ => Error::io("open", path, source),
        }
    }

    fn open_file(&self, location: &Location, flags: OFlag) -> Result<Option<GentleFile>> {
        match self.files.open_file(&location.bytes, flags) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            file => file.map(Some).map_err(|error| self.open_failure(location, error)),
        }
    }

    fn examine(&self, location: &Location, file: &File) -> Result<FoundFile> {
        let found = FoundFile::of(file).map_err(|source| self.open_failure(location, source))?;
        if !found.metadata.is_file() {
            Err(location.invalid("it is not a regular file"))
        } else if found.identity == self.slot.cluster().lock_file().identity() {
            Err(location.invalid("it is the daemon's lock file"))
        } else if found.metadata.len() > self.slot.segment().max_length() {
            let (relation, limit) = (location.label.to_string(), self.slot.segment().max_length());
            Err(Error::RelationTooLarge { relation, limit })
        } else {
            Ok(found)
        }
    }

    /// `None` unless the table has the file under this path.
    fn open_known(&self, location: &Location, opening: Opening) -> Result<Option<Entered<'_>>> {
        let Some(file) = self.open_file(location, opening.access.flags())? else { return Ok(None) };
        point(Point::RelationFileOpened);
        let _locked = self.slot.lock_relation_table(&mut Wait::default())?;
        // Under the lock, since a copy-up changes the answer.
        let id =
            self.table.find_entry(location, &self.examine(location, &file)?, RelationKind::File);
        Ok(id
            .filter(|&id| self.slot.cluster().has_path(id, &location.bytes))
            .map(|id| self.join(id, file, opening)))
    }

    /// For the holder of the table's lock: opens an entry that is there.
    fn join(&self, id: RelationId, file: GentleFile, opening: Opening) -> Entered<'_> {
        if opening.access == Access::ReadWrite {
            self.slot.segment().relations[id.index()].set_copy_up(CopyUp::Never);
        }
        if opening.verifies && self.refresher.may_be_outdated(id, &file) {
            return Entered::Unsettled(id, file);
        }
        // First, so that a reclaim either sees us or is seen here.
        let opened = self.note_opened_with(id, opening.access);
        let segment = self.slot.segment();
        match !segment.header.directory.is_changing(id)
            && segment.relations[id.index()].is_settled(id)
        {
            true => Entered::Open { opened, file, is_new: false },
            false => Entered::Unsettled(id, file),
        }
    }

    /// Finds or makes the file and its entry, under the directory's lock.
    fn enter(
        &self,
        location: &Location,
        opening: Opening,
        creation: Option<Creation<'_>>,
    ) -> Result<Entered<'_>> {
        let (dir, directory) = (self.slot.cluster().dir(), &mut self.directory.lock()?);
        let name = Location::file_name_at(dir, &location.bytes);
        name.iter().try_for_each(|name| directory.ensure_usable(name))?;
        if let Some(file) = self.open_file(location, opening.access.flags())? {
            return self.enter_file(directory, location, file, opening);
        }
        let not_found = || Error::NotFound { relation: location.label.to_string() };
        let Some((name, creation)) = name.zip(creation) else {
            name.iter().try_for_each(|name| match opening.verifies {
                true => directory.ensure_not_missing(name),
                false => directory.ensure_not_moved(name),
            })?;
            return Err(not_found());
        };
        (creation.is_allowed)()?;
        self.ensure_vacant(directory, name)?;
        let forks = Location::fork_names(name);
        if is_file(dir, &forks[1]) {
            return Ok(Entered::HasWidow);
        }
        forks.iter().try_for_each(|it| {
            if directory.is_marked(it) { directory.unmark(it) } else { Ok(()) }
        })?;
        let made = match self
            .open_file(location, opening.access.flags() | OFlag::O_CREAT | OFlag::O_EXCL)
        {
            Err(Error::Io { source, .. }) if source.kind() == ErrorKind::AlreadyExists => {
                return Ok(Entered::Again);
            }
            made => made?.ok_or_else(not_found)?,
        };
        let entered = self
            .add(location, made, opening, None)
            .inspect_err(|_| _ = self.io.unlink_file(&location.bytes));
        entered.map(|(opened, file)| Entered::Open { opened, file, is_new: true })
    }

    /// For the holder of the directory's lock, before a name with no file gets one: fails if that would
    /// cost a logged relation its commits.
    pub(super) fn ensure_vacant(&self, directory: &LockedDirectory<'_>, name: &str) -> Result<()> {
        directory.ensure_not_missing(name)?;
        let _locked = self.slot.lock_relation_table(&mut Wait::default())?;
        self.logged_at(name.as_bytes(), None)
            .map_or(Ok(()), |id| Err(self.slot.cluster().file_replaced(id)))
    }

    /// For the holder of the table's lock: a logged relation other than `but` that is known by `path`.
    fn logged_at(&self, path: &[u8], but: Option<RelationId>) -> Option<RelationId> {
        let mut there = self.slot.cluster().relations_at(path);
        let is_logged = |entry: &RelationEntry| {
            entry.log().number().is_some() && entry.intent() != Some(Intent::Forget)
        };
        // The id comes last, since a drop ends by clearing it and then the intent.
        there
            .find(|&(id, entry)| Some(id) != but && is_logged(entry) && entry.id() == Some(id))
            .map(|(id, _)| id)
    }

    fn enter_file(
        &self,
        directory: &mut LockedDirectory<'_>,
        location: &Location,
        file: GentleFile,
        opening: Opening,
    ) -> Result<Entered<'_>> {
        let (cluster, locked) =
            (self.slot.cluster(), self.slot.lock_relation_table(&mut Wait::default())?);
        let found = self.examine(location, &file)?;
        let known = self.table.find_entry(location, &found, RelationKind::File);
        if let Some(id) = known.filter(|&id| cluster.has_path(id, &location.bytes)) {
            return Ok(self.join(id, file, opening));
        }
        let predecessor = self.logged_at(&location.bytes, known);
        drop(locked);
        let name = Location::file_name_at(cluster.dir(), &location.bytes);
        if let Some(id) = predecessor {
            name.iter().try_for_each(|name| directory.ensure_not_moved(name))?;
            return Ok(Entered::Taken(id));
        }
        let Some(id) = known else {
            let logged = directory.identify(location, &found)?;
            logged.iter().try_for_each(|logged| ensure_page_size(cluster, logged))?;
            let (opened, file) = self.add(location, file, opening, logged.as_ref())?;
            return Ok(Entered::Open { opened, file, is_new: false });
        };
        // The file has another name too, or has lost the one that it is known by.
        let (entry, logged) =
            (&self.slot.segment().relations[id.index()], directory.recognize(location, &found)?);
        if logged.is_none() && name.is_some_and(|name| directory.is_marked(name)) {
            let reason = format!(
                "it is logged, but the pool has its file as {:?}; put that back and use `pagepool rename`, or drop that path",
                cluster.path_of(id)
            );
            return Err(Error::Logging { relation: location.label.to_string(), reason });
        }
        let path = match &logged {
            Some(logged) => Some(logged.name.as_bytes()).filter(|name| !cluster.has_path(id, name)),
            None if self.files.is_at_its_path(id) => None,
            None if entry.log().number().is_some() => return Err(cluster.file_replaced(id)),
            None => Some(&*location.bytes),
        };
        let _locked = self.slot.lock_relation_table(&mut Wait::default())?;
        if entry.id() != Some(id) {
            return Ok(Entered::Again);
        }
        if let Some(path) = path {
            cluster.set_path(id, path);
            entry.syncs().set_name_synced(false);
        }
        Ok(self.join(id, file, opening))
    }

    /// For the holder of the directory's lock: makes the entry of a file that has none.
    fn add(
        &self,
        location: &Location,
        file: GentleFile,
        opening: Opening,
        logged: Option<&RegistryEntry>,
    ) -> Result<(Opened<'_>, GentleFile)> {
        let _locked = self.slot.lock_relation_table(&mut Wait::default())?;
        // Afresh: an entry that has just gone may have changed the file's length.
        let found = self.examine(location, &file)?;
        // The log knows a file by one name, whichever it was opened by.
        let own_name = logged.and_then(|logged| Location::of_file(&logged.name));
        let (location, length) = (own_name.as_ref().unwrap_or(location), found.metadata.len());
        let new = NewRelation {
            kind: RelationKind::File,
            identity: found.identity,
            length,
            run_pages: 1,
        };
        let id = self.table.add_entry(location, new, |entry| {
            follow_registry(self.slot.cluster(), entry, logged);
            entry.set_copy_up(found.copy_up(&file));
            take_as_it_is(entry, (&file, &found.metadata), entry.times().own_changes());
            if location.is_name() {
                entry.syncs().set_name_synced(true);
                self.slot.segment().header.directory_changes.fetch_add(1, SeqCst);
                // It may be new, and then it is ours to sync.
                if length == 0 {
                    entry.syncs().count_write();
                }
            }
        })?;
        Ok((self.note_opened_with(id, opening.access), file))
    }

    /// The lock completes a drop or a rename that is decided, and keeps a reclaim away.
    fn open_under_lock(
        &self,
        id: RelationId,
        location: &Location,
        file: &File,
        opening: Opening,
    ) -> Result<Opened<'_>> {
        let locked = if opening.verifies {
            self.refresher.refresh(id, file)?
        } else {
            self.locks.lock_relation(id)?
        };
        if !self.files.leads_to(&location.bytes, |found| found.belongs_to(locked.entry)) {
            return Err(Error::Dropped);
        }
        Ok(self.note_opened_with(id, opening.access))
    }

    fn note_opened_with(&self, id: RelationId, access: Access) -> Opened<'_> {
        self.slot.segment().relations[id.index()].open(access == Access::ReadWrite);
        self.handles.note_opened(id)
    }
}
