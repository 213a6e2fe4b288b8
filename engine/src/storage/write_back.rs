//! Writing dirty pages to their files.
//!
//! A page is written under a share latch or a claim, so uncommitted bytes never reach a file. Its
//! dirty mark is cleared last, so a writer that fails or dies leaves it dirty.

use super::io::FileIo;
use super::log::{Log, unflushed_lsn};
use crate::error::Result;
use crate::slots::{OwnedSlot, Patience, StillPage};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{Flag, FrameId, Tag};
use std::io::IoSlice;
use std::rc::Rc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// Neighbouring pages that go out in one system call.
const MAX_RUN: usize = 32;

/// Consecutive dirty pages, share-latched.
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
        let mut run = Run {
            slot: &self.slot,
            log: &self.log,
            pages: Vec::with_capacity(MAX_RUN),
            awaiting_log: Vec::new(),
        };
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

    /// Writes the first of `pages`, with the neighbours that can be had without a wait.
    fn write_run(
        &self,
        run: &mut Run<'_>,
        pages: &[(Tag, FrameId)],
        patience: Patience,
    ) -> Result<u32> {
        if !run.add(pages[0], patience)? {
            return Ok(0);
        }
        for pair in pages.windows(2).take(MAX_RUN - 1) {
            let (before, next) = (pair[0].0, pair[1].0);
            if next.0 != before.0 + 1 || !run.add(pair[1], Patience::Try)? {
                break;
            }
        }
        let frames = run.pages.iter().map(StillPage::frame);
        // SAFETY: the run holds a share latch on each, and they are consecutive pages.
        unsafe { self.write_frames(pages[0].0, frames) }.map(|()| run.pages.len() as u32)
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
        // SAFETY: the claim, checked above, keeps every writer out.
        unsafe { self.write_frames(descriptor.tag(), std::iter::once(frame)) }
    }

    /// # Safety
    ///
    /// Nobody can change `frames`, which are at most [`MAX_RUN`] and hold the pages from `first` on.
    unsafe fn write_frames(
        &self,
        first: Tag,
        frames: impl Iterator<Item = FrameId> + Clone,
    ) -> Result<()> {
        let (mut pieces, mut count) = ([IoSlice::new(&[]); MAX_RUN], 0);
        for frame in frames.clone() {
            // SAFETY: the caller's promise.
            let page = unsafe { &*self.slot.segment().page(frame) };
            pieces[count] = IoSlice::new(
                &page[..self.slot.segment().bytes_in_page(self.slot.descriptor(frame).tag())],
            );
            count += 1;
        }
        let written = self.io.write_pages(first, &mut pieces[..count]);
        let is_failing = &self.slot.segment().relations[first.relation().index()].is_failing;
        if is_failing.load(Relaxed) != u8::from(written.is_err()) {
            is_failing.store(written.is_err().into(), SeqCst);
        }
        for frame in frames {
            let descriptor = self.slot.descriptor(frame);
            if written.is_ok() {
                if descriptor.has(Flag::WriteFailed) {
                    self.slot.segment().pools[descriptor.pool().index()]
                        .diverted_misses
                        .store(0, Relaxed);
                }
                self.slot.segment().written_versions[frame.index()]
                    .store(descriptor.version(), Relaxed);
                descriptor.dirty.store(0, SeqCst);
                point(Point::DirtyCleared);
                self.slot.counters(descriptor.pool()).writes.add(1);
            }
            descriptor.set(Flag::WriteFailed, written.is_err());
        }
        written
    }
}
