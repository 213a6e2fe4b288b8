//! What the holder of a logged relation's lock does beside changing its file.

use super::directory::control::Control;
use super::directory::mark::Mark;
use super::directory::sums_file::{SumsFile, page_sum};
use super::directory::{Directory, Logging, RegistryEntry};
use super::files::Files;
use super::found_file::FoundFile;
use super::io::FileIo;
use super::location::{Access, Location};
use super::redo::{Change, LogFiles, Redo, Replay, Room, Sums, current};
use crate::cluster::Cluster;
use crate::cluster::control::{self, BackendRequest};
use crate::error::{Error, Result};
use crate::slots::OwnedSlot;
use crate::sys::identity::now;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::MAX_PATH;
use pagepool_shmem::{RelationEntry, RelationId, Tag};
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

/// Fails if the pool cannot obey what the registry says of a file.
pub(crate) fn ensure_page_size(cluster: &Cluster, logged: &RegistryEntry) -> Result<()> {
    match logged.mark.checksum_page_size {
        Some(size) if size != cluster.segment().page_size() => {
            let reason = format!(
                "its checksums are of pages of {size} bytes; start with that page_size, and turn \
                 them off before you change it"
            );
            Err(Error::Logging { relation: logged.name.clone(), reason })
        }
        _ => Ok(()),
    }
}

/// Has `entry` follow what the registry says of its file. None of its pages is in the pool, unless it does
/// already.
pub(crate) fn follow_registry(
    cluster: &Cluster,
    entry: &RelationEntry,
    logged: Option<&RegistryEntry>,
) {
    let mark = logged.map(|logged| logged.mark);
    entry
        .log()
        .mark(mark.map(|it| it.number), mark.is_some_and(|it| it.checksum_page_size.is_some()));
    if mark.is_some() && cluster.segment().header.redo.is_used.swap(1, SeqCst) == 0 {
        // It starts the log writer now, and otherwise at its next tick.
        let _ = control::notify(cluster.dir(), &BackendRequest::Status, &[]);
    }
}

/// Keeps the log, the registry and the checksums in step with the files.
pub struct LoggedFiles {
    pub(super) slot: OwnedSlot,
    pub(super) directory: Rc<Directory>,
    pub(super) files: Rc<Files>,
    pub(super) io: Rc<FileIo>,
    pub(crate) sums: Rc<Sums>,
    pub(crate) redo: Rc<Redo>,
}

impl LoggedFiles {
    fn entry(&self, id: RelationId) -> &RelationEntry {
        &self.slot.segment().relations[id.index()]
    }

    pub(crate) fn is_logged(&self, id: RelationId) -> bool {
        self.entry(id).log().number().is_some()
    }

    /// The name of its file in the data directory.
    fn name(&self, id: RelationId) -> Result<String> {
        let (cluster, buffer) = (self.slot.cluster(), &mut [0; MAX_PATH]);
        let name =
            Location::file_name_at(cluster.dir(), cluster.segment().paths[id.index()].get(buffer));
        name.map(str::to_owned).ok_or_else(|| Error::Logging {
            relation: cluster.relation_label(id),
            reason: "only a relation with a file in the data directory can be logged".into(),
        })
    }

    /// Meets a failing disk before a file grows.
    pub(crate) fn prepare_growth(&self, id: RelationId) -> Result<()> {
        if self.is_logged(id) { self.redo.ensure_base(id, Room::Ordinary) } else { Ok(()) }
    }

    /// For a file that has grown. If it has no base record yet, that will have its length.
    pub(crate) fn log_length(&self, id: RelationId, length: u64, room: Room) -> Result<()> {
        if self.entry(id).log().has_base() {
            self.redo.append(id, &Change::Grow { length }, room)?;
        }
        Ok(())
    }

    /// Puts every commit so far on disk, so that none is overtaken by what comes next.
    pub(crate) fn flush_all(&self) -> Result<()> {
        self.redo.flush(u64::MAX)
    }

    /// Meets a full or failing disk while a truncate can still be called off.
    pub(crate) fn prepare_truncate(&self, id: RelationId) -> Result<()> {
        self.redo.prepare_reserve()?;
        self.redo.ensure_base(id, Room::Reserve).and_then(|()| self.flush_all())
    }

    /// The page that a truncate to `length` cuts through, if the log needs its checksum.
    pub(crate) fn page_cut_at(&self, id: RelationId, length: u64) -> Option<Tag> {
        let size = self.slot.page_size() as u64;
        (self.is_logged(id) && !length.is_multiple_of(size))
            .then(|| Tag::new(id, (length / size) as u32))
    }

    /// Fails if the file's page `tag` does not match its checksum.
    pub(crate) fn verify_page(&self, tag: Tag) -> Result<()> {
        self.sums.verify(tag, &self.files.read_page(tag)?).map(drop)
    }

    /// Cuts the file down, after its record is on disk. The page of `page_cut_at` is not in the pool.
    pub(super) fn truncate(&self, id: RelationId, length: u64) -> Result<()> {
        let mut sum = 0;
        if let Some(tag) = self.page_cut_at(id, length) {
            let mut page = self.files.read_page(tag)?;
            page[(length % self.slot.page_size() as u64) as usize..].fill(0);
            sum = page_sum(&page);
        }
        if self.is_logged(id) {
            self.redo.flush(self.redo.append(
                id,
                &Change::Truncate { length, sum },
                Room::Reserve,
            )?)?;
        }
        self.io.set_file_length(id, length).and_then(|()| self.sums.cut(id, length, sum))
    }

    /// For a file that is synced, and of which no page is in the pool. [`LoggedFiles::settle`] follows.
    pub(crate) fn change_mark(&self, id: RelationId, logging: Logging) -> Result<()> {
        let (name, dir) = (self.name(id)?, self.slot.cluster().dir());
        let file = self.files.reopen(id, Access::ReadWrite)?;
        let found = FoundFile::of(&file)
            .map_err(|source| self.slot.cluster().file_error("examine", id, source))?;
        self.flush_all()?;
        let page_size = (logging == Logging::Checksummed).then(|| self.slot.page_size());
        if let Some(page_size) = page_size {
            self.slot.while_syncing(|| SumsFile::make(dir, &name, page_size))?;
        }
        let mut directory = self.directory.lock()?;
        match logging {
            Logging::Unlogged => directory.unmark(&name)?,
            _ => _ = directory.mark(&name, found.identity.into(), Mark::new(page_size))?,
        }
        point(Point::MarkChanged);
        Ok(())
    }

    /// For a relation whose pages the user gives up: keeps the log's records from its file too.
    pub(crate) fn disown_records(&self, id: RelationId) -> Result<()> {
        let Some(number) = self.entry(id).log().number() else { return Ok(()) };
        self.directory.lock()?.disown_records(&self.name(id)?, number)
    }

    /// Ends a change of the mark or a replay, whoever began it and however far it got.
    pub(crate) fn settle(&self, id: RelationId) -> Result<()> {
        let entry = self.entry(id);
        if entry.log().is_being_marked() {
            let directory = self.directory.lock()?;
            let logged =
                self.name(id).ok().map_or(Ok(None), |name| directory.settle_mark(&name))?;
            follow_registry(self.slot.cluster(), entry, logged.as_ref());
        }
        if entry.log().is_being_replayed() {
            // Without a base record, the file has had no commit since it was last synced.
            if entry.log().has_base() { self.replay(&[id])? } else { entry.log().end_replay() }
        }
        Ok(())
    }

    /// Gives files that nobody uses all their changes since the last checkpoint again, in case the disk has
    /// lost some.
    pub(crate) fn replay(&self, ids: &[RelationId]) -> Result<()> {
        self.flush_all()?;
        let describe = |&id: &RelationId| {
            // It fails if another file has taken the name.
            self.files.reopen(id, Access::ReadWrite)?;
            let (entry, size) = (self.entry(id), self.slot.page_size());
            let number = entry.log().number().unwrap_or(0);
            let has_sums = entry.log().has_sums() && !self.sums.are_lost(id);
            let mark = Mark { number, checksum_page_size: has_sums.then_some(size) };
            Ok(RegistryEntry { name: self.name(id)?, inode: entry.identity().into(), mark })
        };
        let files = ids.iter().map(describe).collect::<Result<Vec<_>>>()?;
        let entries = || ids.iter().map(|&id| self.entry(id));
        for entry in entries() {
            entry.log().begin_replay();
            entry.times().begin_change();
        }
        let (locked, log) = (LogFiles::lock(&self.slot)?, current(&self.slot));
        // Other relations' records may be half written beyond this.
        let log = Control { prepared: log.flushed, ..log };
        let replayed = self.slot.while_syncing(|| {
            Replay::read(self.slot.cluster().dir(), log)?.apply(&files, &mut |_, _| ())
        });
        drop(locked);
        entries().for_each(|entry| entry.times().end_change(now()));
        replayed?;
        for (&id, entry) in ids.iter().zip(entries()) {
            self.io.set_file_length(id, entry.length())?;
            entry.log().end_replay();
        }
        Ok(())
    }
}
