//! Writing dirty pages to their files.
//!
//! A page is written under a share latch or a claim, so uncommitted bytes never reach a file. Its
//! dirty mark is cleared last, so a writer that fails or dies leaves it dirty.

use super::burst::{Burst, burst_pages, is_direct};
use super::io::FileIo;
use super::log::{Log, unflushed_lsn};
use super::redo::{Redo, Sums};
use crate::error::{Error, Result};
use crate::slots::{OwnedSlot, Patience, StillPage};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{Flag, FrameId, Tag};
use std::io::IoSlice;
use std::rc::Rc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// Dirty pages that go out together, share-latched.
struct Run<'a> {
    slot: &'a OwnedSlot,
    log: &'a Log,
    pages: Vec<StillPage<'a>>,
    /// The pages that were passed over because the log is not flushed far enough for them.
    awaiting_log: Vec<(Tag, FrameId)>,
}

impl Run<'_> {
    /// Adds the page if it is still there and dirty, and may be written.
    fn add(&mut self, (tag, frame): (Tag, FrameId), patience: Patience) -> Result<bool> {
        let calls_hook = patience == Patience::Wait && self.log.has_hook();
        // The hook may use the pool, which respects this backend's own share latches only.
        let take = if calls_hook { StillPage::share } else { StillPage::take };
        let Some(page) = take(self.slot, (tag, frame), patience)? else { return Ok(false) };
        let is_dirty = page.descriptor().is_dirty();
        self.pages.push(page);
        match unflushed_lsn(self.slot.segment(), frame).filter(|_| is_dirty) {
            None if is_dirty => return Ok(true),
            Some(lsn) if calls_hook => return self.log.flush_log(lsn).map(|()| true),
            Some(_) if patience == Patience::Wait => self.awaiting_log.push((tag, frame)),
            _ => {}
        }
        self.pages.pop();
        Ok(false)
    }
}

/// Writes dirty pages.
pub struct WriteBack {
    pub(super) slot: OwnedSlot,
    pub(super) io: Rc<FileIo>,
    pub(super) log: Rc<Log>,
    pub(super) sums: Rc<Sums>,
    pub(crate) redo: Rc<Redo>,
}

impl WriteBack {
    /// Writes those of `pages`, which are in file order, that are dirty, and says how many. It goes
    /// on after a failure, and reports the first. A try passes over the pages it would wait for.
    pub(crate) fn write_back(&self, pages: &[(Tag, FrameId)], patience: Patience) -> Result<u32> {
        let (written, awaiting_log) = self.write_flushed(pages, patience);
        let late = self.write_after_log(&awaiting_log);
        Ok(written? + late?)
    }

    /// As [`WriteBack::write_back`], but it does not wait for the log, and gives the pages that would.
    pub(super) fn write_flushed(
        &self,
        pages: &[(Tag, FrameId)],
        mut patience: Patience,
    ) -> (Result<u32>, Vec<(Tag, FrameId)>) {
        let mut run =
            Run { slot: &self.slot, log: &self.log, pages: Vec::new(), awaiting_log: Vec::new() };
        let (mut rest, mut written, mut first_error) = (pages, 0, None);
        while !rest.is_empty() {
            let outcome = self.write_run(&mut run, rest, patience);
            rest = &rest[run.pages.len().max(1)..];
            run.pages.clear();
            match outcome {
                Ok(pages) => written += pages,
                // One bad file must put no other at risk.
                Err(error) if error.is_of_a_file() => _ = first_error.get_or_insert(error),
                Err(error) => {
                    // The call has failed anyway, so it is not worth another wait.
                    patience = Patience::Try;
                    first_error.get_or_insert(error);
                }
            }
        }
        (first_error.map_or(Ok(written), Err), run.awaiting_log)
    }

    /// Writes the first of `pages`, with those after it that can be had without a wait: its
    /// neighbours, and for a disk that takes many requests at once, any of its relation.
    fn write_run(
        &self,
        run: &mut Run<'_>,
        pages: &[(Tag, FrameId)],
        patience: Patience,
    ) -> Result<u32> {
        if !run.add(pages[0], patience)? {
            return Ok(0);
        }
        for pair in pages.windows(2).take(burst_pages(&self.slot) - 1) {
            let (before, next) = (pair[0].0, pair[1].0);
            let goes_along = next.0 == before.0 + 1
                || is_direct(&self.slot) && next.relation() == before.relation();
            if !goes_along || !run.add(pair[1], Patience::Try)? {
                break;
            }
        }
        let pages = &pages[..run.pages.len()];
        let tags = Vec::from_iter(pages.iter().map(|page| page.0));
        self.flush_redo(pages)?;
        let pieces = run.pages.iter().zip(&tags).map(|(page, &tag)| self.piece(page.bytes(), tag));
        let mut outcome = Ok(pages.len() as u32);
        Burst(&self.io).write(&tags, &mut Vec::from_iter(pieces), |places, written| {
            let mut sums = tags[places.clone()].iter().zip(&run.pages[places.clone()]);
            let written = written.and_then(|()| {
                sums.try_for_each(|(&tag, page)| self.sums.store(tag, page.bytes()))
            });
            pages[places].iter().for_each(|page| self.settle(page.1, written.is_ok()));
            if outcome.is_ok() {
                outcome = written.map(|()| pages.len() as u32);
            }
        });
        self.note_outcome(tags[0], outcome.is_ok());
        outcome
    }

    /// Writes the page in a frame that this backend claims, and not for a change, if it is dirty.
    pub(crate) fn write_claimed(&self, frame: FrameId) -> Result<()> {
        let descriptor = self.slot.descriptor(frame);
        assert_eq!(descriptor.state().owner(), Some(self.slot.id()));
        if !descriptor.is_dirty() {
            return Ok(());
        }
        if let Some(lsn) = unflushed_lsn(self.slot.segment(), frame) {
            self.log.flush_log(lsn)?;
        }
        let (segment, tag) = (self.slot.segment(), descriptor.tag());
        self.flush_redo(&[(tag, frame)])?;
        // SAFETY: the claim, checked above, keeps every writer out.
        let page = unsafe { &*segment.page(frame) };
        let written = self.io.write_pages(
            tag.relation(),
            segment.offset_of(tag),
            &mut [self.piece(page, tag)],
        );
        let written = written.and_then(|()| self.sums.store(tag, page));
        self.note_outcome(tag, written.is_ok());
        self.settle(frame, written.is_ok());
        written
    }

    /// Puts the changes of `pages`, which are of one relation and kept still, on disk in the redo log.
    fn flush_redo(&self, pages: &[(Tag, FrameId)]) -> Result<()> {
        let logged = pages.iter().filter(|page| self.slot.descriptor(page.1).has(Flag::Logged));
        let ends =
            logged.map(|page| self.slot.segment().extras[page.1.index()].redo_end.load(Relaxed));
        ends.max().map_or(Ok(()), |end| self.redo.flush(end)).inspect_err(|error| {
            // A backend that would not wait has learnt nothing about the disk.
            if matches!(error, Error::LockTimeout { .. }) {
                return;
            }
            pages.iter().for_each(|page| self.settle(page.1, false));
            self.note_outcome(pages[0].0, false);
        })
    }

    fn piece<'p>(&self, page: &'p [u8], tag: Tag) -> IoSlice<'p> {
        IoSlice::new(&page[..self.slot.segment().bytes_in_page(tag)])
    }

    fn note_outcome(&self, page: Tag, is_written: bool) {
        self.slot.segment().relations[page.relation().index()].note_write(is_written);
    }

    /// For whoever has kept the page still since before its write, which has now ended.
    fn settle(&self, frame: FrameId, is_written: bool) {
        let (segment, descriptor) = (self.slot.segment(), self.slot.descriptor(frame));
        if is_written {
            if descriptor.has(Flag::WriteFailed) {
                segment.pools[descriptor.pool().index()].diverted_misses.store(0, Relaxed);
            }
            segment.written_versions[frame.index()].store(descriptor.version(), Relaxed);
            // The file may be copied before the page's next change.
            if segment.relations[descriptor.tag().relation().index()].may_share_blocks() {
                descriptor.set(Flag::Unreserved, true);
            }
            descriptor.dirty.store(0, SeqCst);
            point(Point::DirtyCleared);
            self.slot.counters(descriptor.pool()).writes.add(1);
        }
        descriptor.set(Flag::WriteFailed, !is_written);
    }
}
