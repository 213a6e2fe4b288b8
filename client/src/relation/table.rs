//! The relation table: one entry for each file, however many names it has.

use super::handle::Access;
use super::location::{Location, TEMPORARY_LABEL};
use crate::cluster::Cluster;
use crate::locks::Locked;
use crate::session::Session;
use crate::sys::identity::identity;
use crate::wait::Wait;
use crate::{Error, Result};
use nix::fcntl::OFlag;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::MAX_PATH;
use pagepool_shmem::{FileIdentity, RelationEntry, RelationId, Tag};
use std::ffi::OsStr;
use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

impl Cluster {
    /// The name or path that the relation is known by, unless it is gone.
    pub(crate) fn relation_name(&self, id: RelationId) -> Option<String> {
        let segment = self.segment();
        let name = String::from_utf8_lossy(segment.paths.get(id.index())?.get(&mut [0; MAX_PATH]))
            .into_owned();
        segment.relation(id).map(|_| if name.is_empty() { TEMPORARY_LABEL.into() } else { name })
    }
}

impl Session {
    #[cold]
    pub(crate) fn relation_label(&self, id: RelationId) -> String {
        self.cluster().relation_name(id).unwrap_or_else(|| "(dropped)".into())
    }

    /// How much of a page that this backend holds lies inside its relation.
    #[inline(always)]
    pub(crate) fn bytes_in_page(&self, tag: Tag) -> usize {
        let size = self.segment().page_size() as u64;
        let length = self.segment().relations[tag.relation().index()].length.load(Relaxed);
        length.saturating_sub(u64::from(tag.block()) * size).min(size) as usize
    }

    pub(super) fn open_relation(
        &self,
        location: &Location,
        access: Access,
        create: bool,
    ) -> Result<RelationId> {
        loop {
            if create {
                self.ensure_takes_changes()?
            } else {
                self.ensure_live()?
            }
            let (file, identity) = self.open_regular_file(location, access, create)?;
            point(Point::RelationFileOpened);
            let Some(id) = self.enter(location, &file, identity)? else { continue };
            // A drop that is decided has to finish first, and then the name means another file.
            if self.segment().relation(id).is_some_and(|entry| entry.intent().is_none()) {
                self.remember_file(id, file, access);
                return Ok(id);
            }
            match self.lock_relation(id) {
                Ok(_) | Err(Error::Dropped) => {}
                Err(error) => return Err(error),
            }
        }
    }

    fn open_regular_file(
        &self,
        location: &Location,
        access: Access,
        create: bool,
    ) -> Result<(File, FileIdentity)> {
        let dir = self.cluster().dir();
        let failed =
            |source| Error::io("open", dir.path().join(OsStr::from_bytes(&location.bytes)), source);
        let flags = if create { access.flags() | OFlag::O_CREAT } else { access.flags() };
        let file = self.open_file(&location.bytes, flags).map_err(|source| match source.kind() {
            ErrorKind::NotFound if !create => Error::NotFound { relation: location.label.to_string() },
            _ if source.raw_os_error() == Some(libc::ELOOP) => {
                location.invalid("it is a symbolic link, which may lead out of the data directory; open it by path")
            }
            _ => failed(source),
        })?;
        let (metadata, identity) =
            (file.metadata().map_err(failed)?, identity(&file).map_err(failed)?);
        if !metadata.is_file() {
            Err(location.invalid("it is not a regular file"))
        } else if identity == self.cluster().lock_file().identity() {
            Err(location.invalid("it is the daemon's lock file"))
        } else if metadata.len() > self.max_length() {
            Err(Error::RelationTooLarge {
                relation: location.label.to_string(),
                limit: self.max_length(),
            })
        } else {
            Ok((file, identity))
        }
    }

    /// Whether `path` leads to this file now. When that cannot be told, it is taken to.
    pub(super) fn leads_to(&self, path: &[u8], file: FileIdentity) -> bool {
        match self.open_file(path, OFlag::O_RDONLY).and_then(|found| identity(&found)) {
            Ok(found) => found == file,
            Err(error) => {
                !matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENOTDIR | libc::ELOOP))
            }
        }
    }

    /// Finds or makes the entry of `file`. `None` if the file was dropped since it was opened.
    fn enter(
        &self,
        location: &Location,
        file: &File,
        identity: FileIdentity,
    ) -> Result<Option<RelationId>> {
        let (segment, _locked) = (self.segment(), self.lock_relation_table(&mut Wait::default())?);
        let mut files = segment.used_relations().iter().filter(|entry| !entry.has_loader());
        if let Some(id) =
            files.find_map(|entry| entry.id().filter(|_| entry.identity.get() == identity))
        {
            let (path, buffer) = (&segment.paths[id.index()], &mut [0; MAX_PATH]);
            let known = path.get(buffer);
            if known != &*location.bytes && !self.leads_to(known, identity) {
                path.set(&location.bytes);
            }
            return Ok(Some(id));
        }
        if !self.leads_to(&location.bytes, identity) {
            return Ok(None);
        }
        let length =
            file.metadata().map_err(|source| Error::io("examine", &*location.label, source))?.len();
        self.add_entry(location, identity, length, 0).map(Some)
    }

    pub(crate) fn lock_relation_table(&self, wait: &mut Wait) -> Result<Locked<'_>> {
        // An entry is published by its last store, so a death leaves nothing half made.
        let lock = &self.segment().header.relations_lock.0;
        self.lock_without_repair(wait, lock, &|| "the relation table".into())
    }

    /// For the holder of the table's lock, or the only user of a local segment.
    pub(crate) fn add_entry(
        &self,
        location: &Location,
        identity: FileIdentity,
        length: u64,
        run_pages: u32,
    ) -> Result<RelationId> {
        let (segment, header, pool) =
            (self.segment(), self.segment().header, self.pool_for(&location.bytes)?);
        let Some(index) = segment.relations.iter().position(is_reusable) else {
            let limit = segment.geometry.max_relations;
            return Err(Error::LimitReached {
                what: "relation entries",
                limit,
                setting: "max_relations",
            });
        };
        let entry = &segment.relations[index];
        header.relations_used.fetch_max(index as u32 + 1, SeqCst);
        let id = RelationId::new(index as u16, entry.generation.fetch_add(1, SeqCst) as u16 + 1);
        segment.paths[index].set(&location.bytes);
        entry.reset(identity, length, run_pages, pool);
        if location.is_name() && run_pages == 0 && length == 0 {
            // It may be new, and then neither it nor its name is on disk yet.
            entry.writes.fetch_add(1, SeqCst);
            header.directory_changes.fetch_add(1, SeqCst);
        }
        point(Point::RelationFilled);
        entry.set_id(Some(id));
        point(Point::RelationPublished);
        Ok(id)
    }
}

/// An entry that has run out of generations is retired, so that no id is used twice.
fn is_reusable(entry: &RelationEntry) -> bool {
    entry.id().is_none()
        && entry.generation.load(SeqCst) < u16::MAX.into()
        && entry.lock.owner().is_none()
        && entry.sync_lock.owner().is_none()
}
