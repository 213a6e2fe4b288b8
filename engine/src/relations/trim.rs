//! Keeping the redo log short, whatever pages other backends hold.

use super::checkpoint::Checkpointer;
use crate::error::{Error, Result};
use crate::slots::{OwnedSlot, Patience, StillPage, Wait};
use crate::storage::{DirtyPages, LogFiles, Redo, WriteBack};
use pagepool_shmem::{Flag, FrameId, Tag};
use std::collections::HashSet;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A backend that has a page for longer than this is taken to be idle.
const BRIEFLY: Duration = Duration::from_millis(50);
/// Times that a page which is neither free nor steadily held is tried.
const ROUNDS: usize = 10;

/// Of the pages that are merged in one pass over the log.
const BYTES_PER_PASS: usize = 32 << 20;

type Page = (Tag, FrameId);

/// Makes checkpoints that wait for no page.
pub struct Trimmer {
    pub(super) slot: OwnedSlot,
    pub(super) redo: Rc<Redo>,
    pub(super) write_back: Rc<WriteBack>,
    pub(super) checkpointer: Rc<Checkpointer>,
}

impl Trimmer {
    fn dirty_pages(&self, are_logged: bool) -> Vec<Page> {
        let frames =
            self.slot.segment().frames().filter(|(_, it)| it.has(Flag::Logged) == are_logged);
        DirtyPages(&self.slot).among(frames.map(|(frame, _)| frame))
    }

    /// A file that cannot be written is for a full checkpoint to report.
    fn write(&self, pages: &[Page]) -> Result<()> {
        self.write_back
            .write_back(pages, Patience::Try)
            .map(drop)
            .or_else(|error| if error.is_of_a_file() { Ok(()) } else { Err(error) })
    }

    /// Writes `pages`, and gives those that could not be had in a moment, or not be written.
    fn write_unheld(&self, pages: &[Page]) -> Result<Vec<Page>> {
        let last_written =
            |frame: FrameId| self.slot.segment().written_versions[frame.index()].load(Relaxed);
        let before = Vec::from_iter(pages.iter().map(|page| last_written(page.1)));
        let is_unwritten = |(tag, frame): Page, before| {
            let descriptor = self.slot.descriptor(frame);
            descriptor.is_dirty() && descriptor.tag() == tag && last_written(frame) == before
        };
        self.write(pages)?;
        let (mut idle, mut held) = (HashSet::new(), Vec::new());
        for (&page, before) in pages.iter().zip(before) {
            let holder = self.slot.descriptor(page.1).state().owner();
            if is_unwritten(page, before) && holder.is_none_or(|holder| !idle.contains(&holder)) {
                match StillPage::within(&self.slot, page, BRIEFLY) {
                    Err(Error::LockTimeout { .. }) => idle.extend(holder),
                    still => still.and_then(|_still| self.write(&[page]))?,
                }
            }
            held.extend(is_unwritten(page, before).then_some(page));
        }
        Ok(held)
    }

    /// A checkpoint of the logged relations alone. A page that cannot be written now is logged again, and
    /// it says how many bytes that took.
    pub fn trim_log(&self) -> Result<u64> {
        let states = self.checkpointer.begin()?;
        let (mut pages, mut carried) = (self.dirty_pages(true), 0);
        for _ in 0..ROUNDS {
            if !pages.is_empty() {
                pages = self.write_unheld(&pages)?;
            }
            if !pages.is_empty() {
                let rounds = pages.chunks(BYTES_PER_PASS / self.slot.page_size());
                pages = rounds
                    .map(|it| self.redo.carry_forward(it, &mut carried))
                    .collect::<Result<Vec<_>>>()?
                    .concat();
                pages.sort_unstable();
            }
        }
        if let Some(&(tag, _)) = pages.first() {
            return Err(Wait::default()
                .timed_out(self.slot.cluster().describe_page(tag), "other backends".into()));
        }
        self.checkpointer.sync_logged(&states).map(|()| carried)
    }

    /// Takes its hold from a backup that has stood still for long, if it keeps more than `max_bytes` of log.
    pub fn release_stalled_backup(&self, max_bytes: u64) -> Result<()> {
        LogFiles::release_stalled_backup(&self.slot, max_bytes)
    }

    /// Writes the dirty pages of unlogged relations, and gives the relations of those that stay dirty.
    pub fn write_unlogged(&self) -> Result<Vec<String>> {
        let held = self.write_unheld(&self.dirty_pages(false))?;
        let relations = held.chunk_by(|one, next| one.0.relation() == next.0.relation());
        Ok(relations
            .map(|pages| self.slot.cluster().relation_label(pages[0].0.relation()))
            .collect())
    }
}
