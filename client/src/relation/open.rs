//! Opening a file as a relation.

use super::found_file::FoundFile;
use super::handle::Access;
use super::handles::Opened;
use super::location::Location;
use crate::session::Session;
use crate::wait::Wait;
use crate::{Error, Result};
use nix::fcntl::OFlag;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::MAX_PATH;
use pagepool_shmem::{CopyUp, RelationId};
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering::SeqCst;

/// How to open a relation.
#[derive(Clone, Copy)]
pub(crate) struct Opening {
    pub(crate) access: Access,
    pub(crate) creates: bool,
    /// Whether the pages are brought in line with a file that another program has changed.
    pub(crate) verifies: bool,
}

impl Opening {
    pub(crate) const CREATE: Self = Self { creates: true, ..Self::existing(Access::ReadWrite) };
    /// For a caller that will use no page.
    pub(crate) const UNVERIFIED: Self =
        Self { verifies: false, ..Self::existing(Access::ReadOnly) };

    pub(crate) const fn existing(access: Access) -> Self {
        Self { access, creates: false, verifies: true }
    }
}

enum Entered<'a> {
    Open(Opened<'a>),
    /// Only the holder of its lock can tell whether it may be used as it is.
    Unsettled(RelationId),
    /// The file was dropped since it was opened.
    Gone,
}

impl Session {
    pub(crate) fn open_relation(
        &self,
        location: &Location,
        opening: Opening,
    ) -> Result<Opened<'_>> {
        loop {
            if opening.creates {
                self.ensure_takes_changes()?
            } else {
                self.ensure_live()?
            }
            let (file, is_new) = self.open_or_create(location, opening)?;
            point(Point::RelationFileOpened);
            let entered = self.making_room(|| self.enter(location, &file, opening));
            if entered.is_err() && is_new {
                self.unmake(location, &file);
            }
            let opened = match entered? {
                Entered::Open(opened) => opened,
                Entered::Unsettled(id) => match self.open_under_lock(id, &file, opening) {
                    // The name may mean another file by now.
                    Err(Error::Dropped) => continue,
                    opened => opened?,
                },
                Entered::Gone => continue,
            };
            self.remember_file(opened.id, file, opening.access);
            return Ok(opened);
        }
    }

    fn open_failure(&self, location: &Location, source: io::Error) -> Error {
        let path = self.cluster().dir().path().join(OsStr::from_bytes(&location.bytes));
        match source.raw_os_error() {
            Some(libc::ELOOP) => location.invalid(
                "it is a symbolic link, which may lead out of the data directory; open it by path",
            ),
            _ => Error::io("open", path, source),
        }
    }

    /// Also says whether this call made the file.
    fn open_or_create(&self, location: &Location, opening: Opening) -> Result<(File, bool)> {
        let flags = opening.access.flags();
        loop {
            match self.open_file(&location.bytes, flags) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                file => {
                    return Ok((file.map_err(|error| self.open_failure(location, error))?, false));
                }
            }
            if !opening.creates {
                return Err(Error::NotFound { relation: location.label.to_string() });
            }
            self.remove_widowed_fork(location)?;
            match self.open_file(&location.bytes, flags | OFlag::O_CREAT | OFlag::O_EXCL) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                file => {
                    return Ok((file.map_err(|error| self.open_failure(location, error))?, true));
                }
            }
        }
    }

    /// Deletes a file that was made in vain, unless another backend has opened it meanwhile.
    fn unmake(&self, location: &Location, file: &File) {
        if let Ok(_locked) = self.lock_relation_table(&mut Wait::default())
            && let Ok(found) = FoundFile::of(file)
            && self.find_entry(location, &found, false).is_none()
            && self.leads_to(&location.bytes, |now| {
                now.identity == found.identity && now.metadata.len() == 0
            })
        {
            let _ = self.unlink_file(&location.bytes);
        }
    }

    fn examine(&self, location: &Location, file: &File) -> Result<FoundFile> {
        let found = FoundFile::of(file).map_err(|source| self.open_failure(location, source))?;
        if !found.metadata.is_file() {
            Err(location.invalid("it is not a regular file"))
        } else if found.identity == self.cluster().lock_file().identity() {
            Err(location.invalid("it is the daemon's lock file"))
        } else if found.metadata.len() > self.max_length() {
            let (relation, limit) = (location.label.to_string(), self.max_length());
            Err(Error::RelationTooLarge { relation, limit })
        } else {
            Ok(found)
        }
    }

    /// Finds or makes the entry of `file`.
    fn enter(&self, location: &Location, file: &File, opening: Opening) -> Result<Entered<'_>> {
        let (segment, _locked) = (self.segment(), self.lock_relation_table(&mut Wait::default())?);
        // Under the lock, since a copy-up changes the answer.
        let found = self.examine(location, file)?;
        let Some(id) = self.find_entry(location, &found, false) else {
            return self.enter_anew(location, file, opening);
        };
        let (entry, path) = (&segment.relations[id.index()], &segment.paths[id.index()]);
        if *path.get(&mut [0; MAX_PATH]) != *location.bytes && !self.is_at_its_path(id) {
            path.set(&location.bytes);
            entry.name_is_synced.store(0, SeqCst);
        }
        if opening.access == Access::ReadWrite {
            entry.set_copy_up(CopyUp::Never);
        }
        if opening.verifies && self.may_be_outdated(id, file) {
            return Ok(Entered::Unsettled(id));
        }
        Ok(self.open_if_settled(id, opening.access))
    }

    /// For the holder of the table's lock.
    fn open_if_settled(&self, id: RelationId, access: Access) -> Entered<'_> {
        // First, so that a reclaim either sees us or is seen here.
        let opened = self.note_opened_with(id, access);
        let entry = &self.segment().relations[id.index()];
        let is_settled = entry.is_leaving.load(SeqCst) == 0
            && entry.intent().is_none()
            && entry.id() == Some(id);
        if is_settled { Entered::Open(opened) } else { Entered::Unsettled(id) }
    }

    fn enter_anew(
        &self,
        location: &Location,
        file: &File,
        opening: Opening,
    ) -> Result<Entered<'_>> {
        // Afresh: an entry that has just gone may have changed the file's length.
        let found = self.examine(location, file)?;
        if !self.leads_to(&location.bytes, |now| now.identity == found.identity) {
            return Ok(Entered::Gone);
        }
        let length = found.metadata.len();
        let id = self.add_entry(location, found.identity, (length, 0), |entry| {
            entry.set_copy_up(found.copy_up(file));
            super::refresh::take_as_it_is(entry, &found.metadata, entry.times.own_changes());
            if location.is_name() {
                entry.name_is_synced.store(1, SeqCst);
                self.segment().header.directory_changes.fetch_add(1, SeqCst);
                // It may be new, and then it is ours to sync.
                entry.writes.fetch_add((length == 0).into(), SeqCst);
            }
        })?;
        Ok(self.open_if_settled(id, opening.access))
    }

    /// The lock completes a drop that is decided, and keeps a reclaim away.
    fn open_under_lock(&self, id: RelationId, file: &File, opening: Opening) -> Result<Opened<'_>> {
        let _locked =
            if opening.verifies { self.refresh(id, file)? } else { self.lock_relation(id)? };
        Ok(self.note_opened_with(id, opening.access))
    }

    fn note_opened_with(&self, id: RelationId, access: Access) -> Opened<'_> {
        if access == Access::ReadWrite {
            self.segment().relations[id.index()].was_writable.store(1, SeqCst);
        }
        self.note_opened(id)
    }
}
