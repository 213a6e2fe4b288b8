//! Making sure that a change can be written before it is accepted, so that a full disk fails the
//! call that does not fit and nobody else.

use crate::session::Session;
use crate::wait::Patience;
use crate::{Error, Result};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::SPARE_FRAMES;
use pagepool_shmem::{Flag, FrameId, PoolId, RelationId};
use std::sync::atomic::Ordering::SeqCst;

/// The smallest block of a file system, and so the smallest hole.
const SMALLEST_HOLE: usize = 1024;

/// Which of a relation's new bytes get disk space at once.
#[derive(Clone, Copy)]
pub(crate) enum Space {
    /// Those from this offset on. The others are a hole.
    From(u64),
    /// None.
    Sparse,
}

impl Session {
    /// For the holder of the relation's lock: grows its file, or leaves it as it was.
    pub(crate) fn grow_file(&self, id: RelationId, old: u64, new: u64, space: Space) -> Result<()> {
        let size = self.segment().page_size() as u64;
        // A hole has whole pages only, so no page that is in a frame already comes to lie in it.
        let hole_start = old.next_multiple_of(size).min(new);
        let hole_end = match space {
            Space::From(offset) => (offset / size * size).clamp(hole_start, new),
            Space::Sparse => new,
        };
        let grow = || {
            if hole_start == hole_end {
                self.reserve_bytes(id, old..new)?;
            } else {
                self.segment().relations[id.index()].holes_from.fetch_min(hole_start, SeqCst);
                self.reserve_bytes(id, old..hole_start)?;
                self.reserve_bytes(id, hole_end..new)?;
            }
            point(Point::SpaceReserved);
            self.set_file_length(id, new)
        };
        // What was reserved before the disk filled up goes back to the others.
        grow().inspect_err(|_| _ = self.set_file_length(id, old))
    }

    /// For the holder of an exclusive latch on a page that `needs_room`, before it changes `bytes`,
    /// which are the page's.
    #[cold]
    pub(crate) fn make_room(&self, frame: FrameId, bytes: &[u8]) -> Result<(), Box<Error>> {
        let descriptor = self.descriptor(frame);
        let tag = descriptor.tag();
        if descriptor.has(Flag::InSpareFrame) && !descriptor.is_dirty() {
            self.ensure_not_failing(tag.relation())?;
            self.keep_spares_for_readers()?;
        }
        if descriptor.has(Flag::Unreserved) {
            let inside = &bytes[..self.bytes_in_page(tag)];
            if inside.chunks(SMALLEST_HOLE).any(|block| block.iter().all(|&byte| byte == 0)) {
                let start = self.offset_of(tag);
                self.reserve_bytes(tag.relation(), start..start + inside.len() as u64)?;
            }
            descriptor.set(Flag::Unreserved, false);
        }
        Ok(())
    }

    /// If the last write to the relation's file failed, tries one again, and fails as that does.
    pub(crate) fn ensure_not_failing(&self, id: RelationId) -> Result<()> {
        if self.segment().relations[id.index()].is_failing.load(SeqCst) != 0 {
            self.write_back(self.first_dirty_page_of(id).as_slice(), Patience::Try)?;
        }
        Ok(())
    }

    /// While any file is failing, fails unless half of the spare frames are clean, or can be made so.
    fn keep_spares_for_readers(&self) -> Result<()> {
        let first = self.segment().geometry.frames;
        let spares = || (first..first + SPARE_FRAMES).map(FrameId);
        let has_room = || {
            let descriptors = spares().map(|frame| self.descriptor(frame));
            let taken = descriptors.filter(|it| it.state().writer().is_some() || it.is_dirty());
            taken.count() <= SPARE_FRAMES as usize / 2
        };
        let mut files = self.segment().used_relations().iter().filter(|entry| entry.id().is_some());
        // Pages stay in the spare frames after the trouble is over.
        if has_room() || files.all(|entry| entry.is_failing.load(SeqCst) == 0) {
            return Ok(());
        }
        let written = self.write_back(&self.dirty_pages(spares()), Patience::Try);
        if has_room() {
            return Ok(());
        }
        let pool = crate::pool::pool_name(&self.segment().pools[PoolId::DEFAULT.index()]);
        written.and(Err(Error::NoUnpinnedBuffers { pool }))
    }
}
