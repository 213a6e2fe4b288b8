//! Making sure that a change can be written before it is accepted, so that a full disk fails the
//! call that does not fit and nobody else.

use super::directory::sums_file::page_sum;
use super::dirty::DirtyPages;
use super::write_back::WriteBack;
use crate::cluster::pool_name;
use crate::error::{Error, Result};
use crate::slots::Patience;
use crate::sys::space::{allocate, unshare};
use pagepool_shmem::limits::SPARE_FRAMES;
use pagepool_shmem::{Flag, FrameId, PoolId, RelationId};

/// The smallest block of a file system, and so the smallest hole.
const SMALLEST_HOLE: usize = 1024;

impl WriteBack {
    /// For the holder of an exclusive latch on a page that `needs_room`, before it changes `bytes`,
    /// which are the page's.
    #[cold]
    pub(crate) fn make_room(&self, frame: FrameId, bytes: &[u8]) -> Result<(), Box<Error>> {
        let descriptor = self.slot.descriptor(frame);
        let tag = descriptor.tag();
        if descriptor.has(Flag::InSpareFrame) && !descriptor.is_dirty() {
            self.ensure_not_failing(tag.relation())?;
            self.keep_spares_for_readers()?;
        }
        if descriptor.has(Flag::Unreserved) {
            let inside = &bytes[..self.slot.segment().bytes_in_page(tag)];
            let (id, start) = (tag.relation(), self.slot.segment().offset_of(tag));
            let (entry, range) =
                (&self.slot.segment().relations[id.index()], start..start + inside.len() as u64);
            let is_zero = |block: &[u8]| block.iter().all(|&byte| byte == 0);
            let blocks = tag.block().into()..u64::from(tag.block()) + 1;
            if entry.may_be_hole(start) && inside.chunks(SMALLEST_HOLE).any(is_zero) {
                self.io.reserve_bytes(id, range.clone(), allocate)?;
            }
            if entry.log().has_sums() && page_sum(bytes) == 0 {
                self.sums.reserve(id, blocks.clone(), allocate)?;
            }
            if entry.may_share_blocks() {
                self.io.reserve_bytes(id, range, unshare)?;
                self.sums.reserve(id, blocks, unshare)?;
            }
            descriptor.set(Flag::Unreserved, false);
        }
        Ok(())
    }

    /// If the last write to the relation's file failed, tries one again, and fails as that does.
    pub(crate) fn ensure_not_failing(&self, id: RelationId) -> Result<()> {
        if self.slot.segment().relations[id.index()].is_failing() {
            self.write_back(DirtyPages(&self.slot).first_of(id).as_slice(), Patience::Try)?;
        }
        Ok(())
    }

    /// While any file is failing, fails unless half of the spare frames are clean, or can be made so.
    fn keep_spares_for_readers(&self) -> Result<()> {
        let first = self.slot.segment().geometry.frames;
        let spares = || (first..first + SPARE_FRAMES).map(FrameId);
        let has_room = || {
            let descriptors = spares().map(|frame| self.slot.descriptor(frame));
            let taken = descriptors.filter(|it| it.state().writer().is_some() || it.is_dirty());
            taken.count() <= SPARE_FRAMES as usize / 2
        };
        let mut files =
            self.slot.segment().used_relations().iter().filter(|entry| entry.id().is_some());
        // Pages stay in the spare frames after the trouble is over.
        if has_room() || files.all(|entry| !entry.is_failing()) {
            return Ok(());
        }
        let written = self.write_back(&DirtyPages(&self.slot).among(spares()), Patience::Try);
        if has_room() {
            return Ok(());
        }
        let pool = pool_name(&self.slot.segment().pools[PoolId::DEFAULT.index()]);
        written.and(Err(Error::NoUnpinnedBuffers { pool }))
    }
}
