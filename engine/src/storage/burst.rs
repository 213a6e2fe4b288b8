//! Moving many pages of one relation in one go. Nothing is in flight when a call returns, since the
//! frames' other users would otherwise wait for whatever this backend's caller does next.

use super::io::FileIo;
use super::location::Access;
use crate::error::Result;
use crate::slots::OwnedSlot;
use crate::sys::{aio, faults};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use pagepool_shmem::limits::MAX_BURST_PAGES;
use pagepool_shmem::{RelationId, Tag};
use std::io::{IoSlice, IoSliceMut};
use std::ops::{Deref, Range};
use std::sync::atomic::Ordering::Relaxed;

/// A copy from the kernel's cache is fastest while its target fits in the processor's.
const CACHED_BYTES: usize = 256 << 10;
/// A disk is fastest with much to do at once.
const DIRECT_BYTES: usize = 1 << 20;

/// Consecutive pages, with the offset of the first.
type Run<'r, Piece> = (u64, &'r mut [Piece]);

pub(super) fn is_direct(slot: &OwnedSlot) -> bool {
    slot.segment().header.direct_io.load(Relaxed) != 0
}

/// The most pages in one burst.
#[inline]
pub(crate) fn burst_pages(slot: &OwnedSlot) -> usize {
    let bytes = if is_direct(slot) { DIRECT_BYTES } else { CACHED_BYTES };
    (bytes >> slot.page_size().ilog2()).min(MAX_BURST_PAGES)
}

/// Reads and writes lists of pages.
#[derive(Clone, Copy)]
pub(crate) struct Burst<'a>(pub(crate) &'a FileIo);

impl Burst<'_> {
    /// Fills a piece for each of `tags`, which are of one relation and in order. Calls `settle` with
    /// the positions of each run of consecutive pages, and its own result.
    pub(crate) fn read(
        &self,
        tags: &[Tag],
        pieces: &mut [IoSliceMut<'_>],
        settle: impl FnMut(Range<usize>, Result<()>),
    ) {
        let Some(id) = tags.first().map(|tag| tag.relation()) else { return };
        let mut runs = self.runs(tags, pieces);
        let together = self.together(&runs);
        let mut are_done = Vec::new();
        if runs.len() > 1
            && let Ok(open) = self.0.files.file(id, Access::ReadOnly)
        {
            if open.is_direct {
                are_done = aio::read(&open.file, &mut runs[..together]);
            } else {
                // The kernel then fetches them all at once. It is only advice.
                for (offset, pieces) in &runs {
                    let bytes = pieces.len() * self.0.slot.page_size();
                    let advice = PosixFadviseAdvice::POSIX_FADV_WILLNEED;
                    let _ = posix_fadvise(&open.file, *offset as _, bytes as _, advice);
                }
            }
        }
        finish(runs, &are_done, |offset, pieces| self.0.read_pages(id, offset, pieces), settle);
    }

    /// As [`Burst::read`], the other way.
    pub(super) fn write(
        &self,
        tags: &[Tag],
        pieces: &mut [IoSlice<'_>],
        settle: impl FnMut(Range<usize>, Result<()>),
    ) {
        let Some(id) = tags.first().map(|tag| tag.relation()) else { return };
        let runs = self.runs(tags, pieces);
        let are_done = self.write_together(id, &runs[..self.together(&runs)]).unwrap_or_default();
        finish(runs, &are_done, |offset, pieces| self.0.write_pages(id, offset, pieces), settle);
    }

    fn write_together(&self, id: RelationId, runs: &[Run<'_, IoSlice<'_>>]) -> Result<Vec<bool>> {
        if runs.len() < 2 || !self.0.files.file(id, Access::ReadWrite)?.is_direct {
            return Ok(Vec::new());
        }
        self.0.writing(id, |open| Ok(aio::write(&open.file, runs)))
    }

    fn runs<'r, Piece>(&self, tags: &[Tag], mut pieces: &'r mut [Piece]) -> Vec<Run<'r, Piece>> {
        let run = |tags: &[Tag]| {
            Some((self.0.slot.segment().offset_of(tags[0]), pieces.split_off_mut(..tags.len())?))
        };
        tags.chunk_by(|before, next| before.0 + 1 == next.0).filter_map(run).collect()
    }

    /// How many of `runs` the kernel may have at once. A partial last page takes no direct I/O.
    fn together<Piece: Deref<Target = [u8]>>(&self, runs: &[Run<'_, Piece>]) -> usize {
        let goes = |run: &&Run<'_, Piece>| self.0.are_whole(run.1) && !faults::sees_each_transfer();
        runs.iter().take_while(goes).count()
    }
}

/// Makes the transfers that are not done one by one, which also finds the cause of any failure.
fn finish<Piece>(
    mut runs: Vec<Run<'_, Piece>>,
    are_done: &[bool],
    transfer: impl Fn(u64, &mut [Piece]) -> Result<()>,
    mut settle: impl FnMut(Range<usize>, Result<()>),
) {
    let mut end = 0;
    let places = Vec::from_iter(runs.iter().map(|(_, pieces)| {
        end += pieces.len();
        end - pieces.len()..end
    }));
    for index in faults::order_of_burst(runs.len()) {
        let (offset, pieces) = &mut runs[index];
        let is_done = are_done.get(index) == Some(&true);
        settle(places[index].clone(), if is_done { Ok(()) } else { transfer(*offset, pieces) });
    }
}
