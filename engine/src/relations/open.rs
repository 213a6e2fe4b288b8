//! Opening a file as a relation.

use super::handles::{Handles, Opened};
use super::reclaim::Reclaimer;
use super::refresh::{Refresher, take_as_it_is};
use super::table::RelationTable;
use crate::error::{Error, Result};
use crate::slots::{OwnedSlot, Wait};
use crate::storage::{Access, FileIo, Files, FoundFile, Location, Mark, RelationLocks};
use nix::fcntl::OFlag;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::MAX_PATH;
use pagepool_shmem::{CopyUp, NewRelation, RelationId, RelationKind};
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

enum Entered<'a> {
    Open(Opened<'a>),
    /// Only the holder of its lock can tell whether it may be used as it is.
    Unsettled(RelationId),
    /// The file was dropped since it was opened.
    Gone,
}

/// Opens files as relations.
pub struct Opener {
    pub(super) slot: OwnedSlot,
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
        self.open_or_create(location, opening, None)
    }

    /// With `before_making` it makes a file that is missing, once that has cleared the way.
    pub(super) fn open_or_create(
        &self,
        location: &Location,
        opening: Opening,
        before_making: Option<&dyn Fn() -> Result<()>>,
    ) -> Result<Opened<'_>> {
        loop {
            match before_making {
                Some(_) => self.slot.ensure_takes_changes()?,
                None => self.slot.ensure_live()?,
            }
            let (file, is_new) = self.open_or_make_file(location, opening.access, before_making)?;
            point(Point::RelationFileOpened);
            let entered = self.reclaimer.making_room(|| self.enter(location, &file, opening));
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
            self.files.remember_file(opened.id, file, opening.access);
            return Ok(opened);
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

    /// Also says whether this call made the file.
    fn open_or_make_file(
        &self,
        location: &Location,
        access: Access,
        before_making: Option<&dyn Fn() -> Result<()>>,
    ) -> Result<(File, bool)> {
        let flags = access.flags();
        loop {
            match self.files.open_file(&location.bytes, flags) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                file => {
                    return Ok((file.map_err(|error| self.open_failure(location, error))?, false));
                }
            }
            let Some(clear_the_way) = before_making else {
                // The caller now knows of a drop that may not be on disk, so the next flush must cover it.
                if location.is_name()
                    && Mark::is_widowed(self.slot.cluster().dir(), &location.label)
                {
                    self.slot.segment().header.directory_changes.fetch_add(1, SeqCst);
                }
                return Err(Error::NotFound { relation: location.label.to_string() });
            };
            clear_the_way()?;
            match self.files.open_file(&location.bytes, flags | OFlag::O_CREAT | OFlag::O_EXCL) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                file => {
                    return Ok((file.map_err(|error| self.open_failure(location, error))?, true));
                }
            }
        }
    }

    /// Deletes a file that was made in vain, unless another backend has opened it meanwhile.
    fn unmake(&self, location: &Location, file: &File) {
        if let Ok(_locked) = self.slot.lock_relation_table(&mut Wait::default())
            && let Ok(found) = FoundFile::of(file)
            && self.table.find_entry(location, &found, RelationKind::File).is_none()
            && self.files.leads_to(&location.bytes, |now| {
                now.identity == found.identity && now.metadata.len() == 0
            })
        {
            let _ = self.io.unlink_file(&location.bytes);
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

    /// Finds or makes the entry of `file`.
    fn enter(&self, location: &Location, file: &File, opening: Opening) -> Result<Entered<'_>> {
        let (segment, _locked) =
            (self.slot.segment(), self.slot.lock_relation_table(&mut Wait::default())?);
        // Under the lock, since a copy-up changes the answer.
        let found = self.examine(location, file)?;
        let Some(id) = self.table.find_entry(location, &found, RelationKind::File) else {
            return self.enter_anew(location, file, opening);
        };
        let (entry, path) = (&segment.relations[id.index()], &segment.paths[id.index()]);
        if *path.get(&mut [0; MAX_PATH]) != *location.bytes {
            self.ensure_has_mark(id, location)?;
            if !self.files.is_at_its_path(id) {
                self.slot.cluster().set_path(id, &location.bytes);
                entry.syncs().set_name_synced(false);
            }
        }
        if opening.access == Access::ReadWrite {
            entry.set_copy_up(CopyUp::Never);
        }
        if opening.verifies && self.refresher.may_be_outdated(id, file) {
            return Ok(Entered::Unsettled(id));
        }
        Ok(self.open_if_settled(id, opening.access))
    }

    /// A mark goes by a name, so a file that was entered under another name would miss it.
    fn ensure_has_mark(&self, id: RelationId, location: &Location) -> Result<()> {
        let (cluster, entry) = (self.slot.cluster(), &self.slot.segment().relations[id.index()]);
        if entry.log().number().is_some()
            || cluster.has_path(id, &location.bytes)
            || Mark::of_path(cluster, &location.bytes)?.is_none()
        {
            return Ok(());
        }
        let reason = format!(
            "it is logged, but the pool has its file as {:?}; drop that path first",
            cluster.path_of(id)
        );
        Err(Error::Logging { relation: location.label.to_string(), reason })
    }

    /// For the holder of the table's lock.
    fn open_if_settled(&self, id: RelationId, access: Access) -> Entered<'_> {
        // First, so that a reclaim either sees us or is seen here.
        let opened = self.note_opened_with(id, access);
        let entry = &self.slot.segment().relations[id.index()];
        if entry.is_settled(id) { Entered::Open(opened) } else { Entered::Unsettled(id) }
    }

    fn enter_anew(
        &self,
        location: &Location,
        file: &File,
        opening: Opening,
    ) -> Result<Entered<'_>> {
        // Afresh: an entry that has just gone may have changed the file's length.
        let found = self.examine(location, file)?;
        if !self.files.leads_to(&location.bytes, |now| now.identity == found.identity) {
            return Ok(Entered::Gone);
        }
        let (length, mark) =
            (found.metadata.len(), Mark::of_path(self.slot.cluster(), &location.bytes)?);
        let new = NewRelation {
            kind: RelationKind::File,
            identity: found.identity,
            length,
            run_pages: 1,
        };
        let id = self.table.add_entry(location, new, |entry| {
            Mark::apply(mark, self.slot.cluster(), entry);
            entry.set_copy_up(found.copy_up(file));
            take_as_it_is(entry, &found.metadata, entry.times().own_changes());
            if location.is_name() {
                entry.syncs().set_name_synced(true);
                self.slot.segment().header.directory_changes.fetch_add(1, SeqCst);
                // It may be new, and then it is ours to sync.
                if length == 0 {
                    entry.syncs().count_write();
                }
            }
        })?;
        Ok(self.open_if_settled(id, opening.access))
    }

    /// The lock completes a drop that is decided, and keeps a reclaim away.
    fn open_under_lock(&self, id: RelationId, file: &File, opening: Opening) -> Result<Opened<'_>> {
        let _locked = if opening.verifies {
            self.refresher.refresh(id, file)?
        } else {
            self.locks.lock_relation(id)?
        };
        Ok(self.note_opened_with(id, opening.access))
    }

    fn note_opened_with(&self, id: RelationId, access: Access) -> Opened<'_> {
        self.slot.segment().relations[id.index()].open(access == Access::ReadWrite);
        self.handles.note_opened(id)
    }
}
