//! The commit of a batch that has changed logged pages, and the wait for the disk after any commit.

use super::open_batch::OpenBatch;
use crate::error::{Error, Result};
use crate::slots::Patience;
use crate::storage::{RecordBuilder, Room};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{Flag, FrameId, Tag};
use std::sync::atomic::Ordering::Relaxed;

impl OpenBatch {
    fn changed(&self, is_logged: bool) -> impl Iterator<Item = (Tag, FrameId)> {
        let pages = self.pages().iter().filter(|page| page.is_changed());
        let pages = pages.filter(move |page| page.descriptor().has(Flag::Logged) == is_logged);
        pages.map(|page| (page.descriptor().tag(), page.frame.get()))
    }

    fn record(&self) -> RecordBuilder<'_> {
        let (segment, mut record) = (self.slot.segment(), RecordBuilder::new(self.slot.segment()));
        // SAFETY: the undo log is this backend's, and does not change during this call.
        let mut saved = Vec::from_iter(unsafe { self.slot.undo_log().saved() });
        saved.sort_unstable_by_key(|&(frame, ..)| frame.0);
        for (tag, frame) in self.changed(true) {
            // SAFETY: the batch holds the latch, and a commit has ended every loan of the bytes.
            let page = unsafe { &*segment.page(frame) };
            let own = saved[saved.partition_point(|it| it.0.0 < frame.0)..].iter();
            let own = own.take_while(|it| it.0 == frame).map(|&(_, offset, old)| (offset, old));
            record.add_page(tag, page, own);
        }
        record
    }

    /// Decides the batch by adding its record to the log. The usual commit has to follow, or after a
    /// failure the usual rollback.
    #[cold]
    pub(super) fn commit_to_log(&self) -> Result<(), Box<Error>> {
        let (segment, mut record) = (self.slot.segment(), self.record());
        if record.has_changes() {
            let insertion = self.write_back.redo.insert(&mut record, Room::Ordinary)?;
            for (_, frame) in self.changed(true).chain(self.changed(false)) {
                segment.extras[frame.index()].redo_end.store(insertion.end, Relaxed);
                segment.mark_dirty(frame, self.slot.descriptor(frame));
                point(Point::CommitMarkedDirty);
            }
            insertion.commit(true);
        }
        Ok(())
    }

    /// Fails if a page is logged, since that log would overtake the user's own.
    pub(super) fn ensure_unlogged(&self) -> Result<()> {
        self.changed(true).next().map_or(Ok(()), |(tag, _)| {
            let reason =
                "it is logged, so commit_at cannot hold its changes back; use commit".into();
            Err(Error::Logging {
                relation: self.slot.cluster().relation_label(tag.relation()),
                reason,
            })
        })
    }

    /// The changed pages that no record covers, in file order.
    pub(super) fn unlogged_pages(&self) -> Vec<(Tag, FrameId)> {
        let mut pages = Vec::from_iter(self.changed(false));
        pages.sort_unstable();
        pages
    }

    /// After a commit: waits until the log is on disk, and the batch's `unlogged` pages too.
    pub(super) fn await_disk(&self, unlogged: &[(Tag, FrameId)]) -> Result<()> {
        self.write_back.redo.make_durable()?;
        if unlogged.is_empty() {
            return Ok(());
        }
        self.write_back.write_back(unlogged, Patience::Wait)?;
        for pages in unlogged.chunk_by(|one, next| one.0.relation() == next.0.relation()) {
            match self.syncs.sync_file(pages[0].0.relation()) {
                Err(Error::Dropped) => {}
                synced => synced?,
            }
        }
        self.syncs.sync_directory()
    }
}
