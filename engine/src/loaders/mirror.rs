//! A cache of a file that its user writes to directly, as SQLite does.

use super::invalidate::{amend, invalidate};
use super::loader::Loader;
use super::open::open_loader;
use crate::error::{Error, Result};
use crate::pages::ShareGuard;
use crate::relations::{OpenRelation, Relations};
use crate::slots::Patience;
use crate::storage::Location;
use crate::sys::transfer::read_up_to;
use pagepool_shmem::RelationEntry;
use std::borrow::Borrow;
use std::fs::File;
use std::path::Path;
use std::sync::Arc;

/// Pages that one user of a mirror keeps latched.
const MOST_LENT_PAGES: usize = 64;

/// A loader relation whose pages are those of a file, and zeros past its end. All backends that
/// mirror one file share them. Whoever changes the file says so, after the change.
pub struct Mirror {
    relation: OpenRelation,
}

impl Mirror {
    /// Mirrors `file`, which is open at `path`, and which its owner may close at any time.
    pub fn open<F: Borrow<File> + 'static>(
        relations: &Relations,
        path: &Path,
        file: &Arc<F>,
        pool: Option<&str>,
    ) -> Result<Self> {
        let location = Location::path(path)?;
        let borrowed = Arc::downgrade(file);
        let loader = Loader::new(relations.slot.segment().max_length(), move |block, page| {
            let file = borrowed.upgrade().ok_or("the file is closed")?;
            Ok(read_up_to((*file).borrow(), u64::from(block) * page.len() as u64, page)
                .map(drop)?)
        });
        let loader = Loader { pool: pool.map(Into::into), ..loader };
        Ok(Self { relation: open_loader(relations, loader, location, Some((**file).borrow()))? })
    }

    /// Fills `buffer` through the pool. `false` if that would take a wait, as the file does not.
    pub fn read(&self, offset: u64, mut buffer: &mut [u8]) -> Result<bool> {
        // A retired segment is no longer told of changes, and may have pages for a moment more.
        self.relation.slot().ensure_live()?;
        for (block, range) in self.relation.pieces(offset..offset + buffer.len() as u64) {
            let (piece, rest) = buffer.split_at_mut(range.len());
            let Some(page) = self.relation.share(block, Patience::Try)? else { return Ok(false) };
            piece.copy_from_slice(&page[range]);
            buffer = rest;
        }
        Ok(true)
    }

    /// Latches the page that has all `size` bytes at `offset`, and says where they start in it. `None`
    /// if that would take a wait, or if a caller that has `held` such pages has had its share of the pool.
    pub fn lend_out(
        &self,
        offset: u64,
        size: usize,
        held: usize,
    ) -> Result<Option<(ShareGuard<'_>, usize)>> {
        let (relation, slot) = (&self.relation, self.relation.slot());
        slot.ensure_live()?;
        let (block, start) = (offset / slot.page_size() as u64, offset as usize % slot.page_size());
        let share = relation.pages().hits.pools.bulk_share(relation.pool()).min(MOST_LENT_PAGES);
        if start + size > slot.page_size() || held >= share {
            return Ok(None);
        }
        // SQLite reads a little past the end of a corrupt page, so another frame has to follow.
        let is_followed =
            |page: &ShareGuard<'_>| page.frame() as usize + 1 < slot.segment().descriptors.len();
        let page = relation.share(block.try_into().unwrap_or(u32::MAX), Patience::Try)?;
        Ok(page.filter(is_followed).map(|page| (page, start)))
    }

    /// Takes note that `bytes` have been written at `offset`.
    pub fn was_written(&self, offset: u64, mut bytes: &[u8]) -> Result<()> {
        for (block, range) in self.relation.pieces(offset..offset + bytes.len() as u64) {
            let (piece, rest) = bytes.split_at(range.len());
            amend(&self.relation.pages().hits.pools, self.relation.tag(block), range, piece)?;
            bytes = rest;
        }
        Ok(())
    }

    /// Takes note that any of `bytes` may have changed.
    pub fn was_changed(&self, bytes: std::ops::Range<u64>) -> Result<()> {
        let size = self.relation.slot().page_size() as u64;
        let block = |block: u64| block.try_into().unwrap_or(u32::MAX);
        invalidate(&self.relation, block(bytes.start / size)..block(bytes.end.div_ceil(size)))
    }

    /// Tells these pages from those of an earlier or later mirror of the file.
    pub fn edition(&self) -> Result<(u64, u64)> {
        Ok((
            self.relation.slot().cluster().token() ^ u64::from(self.relation.id().0),
            self.entry()?.serial(),
        ))
    }

    /// What [`Mirror::set_stamp`] last left, in any backend; zero at first.
    pub fn stamp(&self) -> Result<u64> {
        Ok(self.entry()?.stamp())
    }

    /// Keeps a word beside the pages, to tell which state of the file they agree with.
    pub fn set_stamp(&self, stamp: u64) -> Result<()> {
        self.entry().map(|entry| entry.set_stamp(stamp))
    }

    fn entry(&self) -> Result<&RelationEntry> {
        let slot = self.relation.slot();
        slot.ensure_live()?;
        slot.segment().relation(self.relation.id()).ok_or(Error::Dropped)
    }
}
