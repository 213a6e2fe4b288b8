//! What the holder of a logged relation's lock does beside changing its file.

use super::files::Files;
use super::io::FileIo;
use super::location::Location;
use super::redo::{Change, LogFiles, Logging, Mark, Redo, Room, Sums, page_sum, replay_one};
use super::sync::Syncs;
use crate::error::{Error, Result};
use crate::slots::OwnedSlot;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::MAX_PATH;
use pagepool_shmem::{RelationEntry, RelationId, Tag};
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

/// Keeps the log, the marks and the checksums in step with the files.
pub struct LoggedFiles {
    pub(super) slot: OwnedSlot,
    pub(super) files: Rc<Files>,
    pub(super) io: Rc<FileIo>,
    pub(super) syncs: Rc<Syncs>,
    pub(crate) sums: Rc<Sums>,
    pub(crate) redo: Rc<Redo>,
}

impl LoggedFiles {
    fn entry(&self, id: RelationId) -> &RelationEntry {
        &self.slot.segment().relations[id.index()]
    }

    fn number(&self, id: RelationId) -> Option<u64> {
        self.entry(id).log().number()
    }

    pub(crate) fn is_logged(&self, id: RelationId) -> bool {
        self.number(id).is_some()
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

    /// For a file that has grown.
    pub(crate) fn log_length(&self, id: RelationId, length: u64, room: Room) -> Result<()> {
        self.number(id)
            .map_or(Ok(()), |it| self.redo.append(it, &Change::Grow { length }, room).map(drop))
    }

    /// Puts every commit so far on disk, so that none is overtaken by what comes next.
    pub(crate) fn flush_all(&self) -> Result<()> {
        self.redo.flush(u64::MAX)
    }

    /// Meets a full or failing disk while a truncate can still be called off.
    pub(crate) fn prepare_truncate(&self) -> Result<()> {
        self.redo.prepare_reserve().and_then(|()| self.flush_all())
    }

    /// The page that a truncate to `length` cuts through, if its checksum has to follow.
    pub(crate) fn page_cut_at(&self, id: RelationId, length: u64) -> Option<Tag> {
        let size = self.slot.page_size() as u64;
        let needs_sum = self.sums.are_kept(id) && !length.is_multiple_of(size);
        needs_sum.then(|| Tag::new(id, (length / size) as u32))
    }

    /// Cuts the file down, after its record is on disk. The page of `page_cut_at` is not in the pool.
    pub(super) fn truncate(&self, id: RelationId, length: u64) -> Result<()> {
        let mut sum = 0;
        if let Some(tag) = self.page_cut_at(id, length) {
            let mut page = self.sums.read_page(tag)?;
            page[(length % self.slot.page_size() as u64) as usize..].fill(0);
            sum = page_sum(&page);
        }
        if let Some(number) = self.number(id) {
            self.redo.flush(self.redo.append(
                number,
                &Change::Truncate { length, sum },
                Room::Reserve,
            )?)?;
        }
        self.io.set_file_length(id, length).and_then(|()| self.sums.cut(id, length, sum))
    }

    /// Removes the mark that a dropped file has left, if there is one.
    pub fn remove_widowed_mark(&self, name: &str) -> Result<()> {
        let dir = self.slot.cluster().dir();
        if !Mark::is_widowed(dir, name) {
            return Ok(());
        }
        let _files = LogFiles::lock(&self.slot)?;
        let remove = || Mark::remove(dir, name);
        if Mark::is_widowed(dir, name) { self.slot.while_syncing(remove) } else { Ok(()) }
    }

    /// For a file that is synced, and of which no page is in the pool. [`LoggedFiles::settle`] follows.
    pub(crate) fn change_mark(&self, id: RelationId, logging: Logging) -> Result<()> {
        let name = self.name(id)?;
        self.flush_all()?;
        let page_size = (logging == Logging::Checksummed).then(|| self.slot.page_size());
        if page_size.is_some() {
            self.slot.while_syncing(|| self.sums.make(&name))?;
        }
        let files = LogFiles::lock(&self.slot)?;
        self.slot.while_syncing(|| match logging {
            Logging::Unlogged => Mark::remove(self.slot.cluster().dir(), &name),
            _ => Mark::create(&files, &name, page_size),
        })?;
        point(Point::MarkChanged);
        Ok(())
    }

    /// Ends a change of the mark or a replay, whoever began it and however far it got.
    pub(crate) fn settle(&self, id: RelationId) -> Result<()> {
        let (cluster, entry) = (self.slot.cluster(), self.entry(id));
        if entry.log().is_being_marked() {
            cluster.segment().header.directory_changes.fetch_add(1, SeqCst);
            self.syncs.sync_directory()?;
            let buffer = &mut [0; MAX_PATH];
            Mark::apply(
                Mark::of_path(cluster, cluster.segment().paths[id.index()].get(buffer))?,
                cluster,
                entry,
            );
        }
        if entry.log().is_being_replayed() {
            self.flush_all()?;
            // It fails if another file has taken the name.
            self.files.reopen(id, super::Access::ReadWrite)?;
            let name = self.name(id)?;
            self.io.timestamps.own_change(id, || replay_one(&self.slot, &name))?;
            self.io.set_file_length(id, entry.length())?;
            entry.log().end_replay();
        }
        Ok(())
    }
}
