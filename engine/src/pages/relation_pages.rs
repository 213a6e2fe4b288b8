//! The pages of one relation, as one backend reaches them.

use super::access::Pages;
use super::guard::{ExclusiveGuard, PinGuard, ShareGuard};
use super::route::{Route, Strategy};
use super::supply::{Filler, Supply};
use crate::error::{Error, Result};
use crate::slots::{Claim, Demand, OwnedSlot, Patience, Purpose, Wait};
use crate::storage::{Access, Location};
use pagepool_shmem::{ClaimKind, Mode, RelationId, Tag};
use std::fmt;
use std::ops::Range;
use std::rc::Rc;

/// The pages of one relation. Whoever makes one keeps the relation open meanwhile.
#[derive(Clone)]
pub struct RelationPages {
    pub(super) pages: Rc<Pages>,
    /// The tag of block 0, which saves a hit the work of making it.
    first_tag: Tag,
    access: Access,
    location: Location,
    pub(super) supply: Supply,
}

impl RelationPages {
    pub(crate) fn new(
        pages: &Rc<Pages>,
        id: RelationId,
        access: Access,
        location: Location,
        filler: Option<Rc<dyn Filler>>,
    ) -> Self {
        let supply = Supply { route: None, filler };
        Self { pages: pages.clone(), first_tag: Tag::new(id, 0), access, location, supply }
    }

    /// Has the misses from now on reuse a ring of frames.
    pub(crate) fn set_strategy(&mut self, strategy: Strategy) {
        self.supply = self.supply.by_route(Route::new(strategy));
    }

    /// The backend's way to all pages.
    #[inline(always)]
    pub fn pages(&self) -> &Pages {
        &self.pages
    }

    /// The slot that holds the pages.
    #[inline(always)]
    pub fn slot(&self) -> &OwnedSlot {
        &self.pages.hits.slot
    }

    /// The relation's id.
    pub fn id(&self) -> RelationId {
        self.first_tag.relation()
    }

    /// The name or path that it was opened by.
    pub fn location(&self) -> &Location {
        &self.location
    }

    /// Whether a loader makes the pages.
    pub fn has_loader(&self) -> bool {
        self.supply.filler.is_some()
    }

    /// Its length in bytes.
    pub fn length(&self) -> Result<u64> {
        self.pages.hits.misses.locks.relation_length(self.id())
    }

    /// How many pages it has, a partial last one included.
    pub fn blocks(&self) -> Result<u32> {
        self.pages.hits.misses.locks.relation_blocks(self.id())
    }

    /// Pins a page. `None` only for a try.
    #[inline(always)]
    pub fn pin(&self, block: u32, patience: Patience) -> Result<Option<PinGuard<'_>>> {
        let hold = self.pages.hits.hold(self.tag(block), Mode::Pin, patience, &self.supply)?;
        Ok(hold.map(|hold| PinGuard { relation: self, hold }))
    }

    /// Takes a share latch on a page. `None` only for a try.
    #[inline(always)]
    pub fn share(&self, block: u32, patience: Patience) -> Result<Option<ShareGuard<'_>>> {
        let hits = &self.pages.hits;
        let hold = hits.hold(self.tag(block), Mode::Share, patience, &self.supply)?;
        Ok(hold.map(|hold| ShareGuard { hits, hold }))
    }

    /// Takes a share latch on a page, if that takes neither I/O nor a wait.
    #[inline]
    pub fn share_resident(&self, block: u32) -> Option<ShareGuard<'_>> {
        let hits = &self.pages.hits;
        let hold = hits.hold_resident(self.tag(block), Mode::Share)?;
        Some(ShareGuard { hits, hold })
    }

    /// Takes an exclusive latch on a page. `None` only for a try.
    #[inline(always)]
    pub fn exclusive(&self, block: u32, patience: Patience) -> Result<Option<ExclusiveGuard<'_>>> {
        self.claim(block, ClaimKind::Write, patience)
    }

    /// Takes a cleanup latch on a page. `None` only for a try.
    pub fn cleanup(&self, block: u32, patience: Patience) -> Result<Option<ExclusiveGuard<'_>>> {
        self.claim(block, ClaimKind::Cleanup, patience)
    }

    #[inline(always)]
    fn claim(
        &self,
        block: u32,
        kind: ClaimKind,
        patience: Patience,
    ) -> Result<Option<ExclusiveGuard<'_>>> {
        self.ensure_writable()?;
        let pages = &*self.pages;
        let claim = pages.hits.latch(self.tag(block), kind, patience, &self.supply, 0)?;
        Ok(claim.map(|claim| ExclusiveGuard { pages, claim, purpose: Purpose::Access }))
    }

    /// Meets what would fail a write from `offset` to the end, before the relation has grown for it.
    pub fn ensure_can_write_from(&self, offset: u64) -> Result<()> {
        let (slot, size) = (self.slot(), self.slot().page_size() as u64);
        self.pages.hits.misses.write_back.ensure_not_failing(self.id())?;
        let first = (offset / size).try_into().unwrap_or(u32::MAX);
        for tag in (first..self.blocks()?).map(|block| self.tag(block)) {
            let Some((frame, _)) = slot.segment().table.probe(tag) else { continue };
            let demand = Demand { kind: ClaimKind::Write, patience: Patience::Wait, own_pins: 0 };
            drop(Claim::when_free(slot, frame, tag, demand, &mut Wait::default())?);
        }
        Ok(())
    }

    /// Splits a range of the relation's bytes into blocks and ranges within them.
    pub fn pieces(
        &self,
        mut bytes: Range<u64>,
    ) -> impl Iterator<Item = (u32, Range<usize>)> + use<> {
        let size = self.slot().page_size() as u64;
        std::iter::from_fn(move || {
            let (block, start) = (bytes.start / size, bytes.start % size);
            let length = (size - start).min(bytes.end.saturating_sub(bytes.start));
            bytes.start += length;
            (length > 0).then_some((block as u32, start as usize..(start + length) as usize))
        })
    }

    /// What the page table, policies and recordings call a page.
    #[inline(always)]
    pub fn tag(&self, block: u32) -> Tag {
        Tag(self.first_tag.0 | u64::from(block))
    }

    /// Fails if it was opened read-only.
    #[inline(always)]
    pub fn ensure_writable(&self) -> Result<()> {
        match self.access {
            Access::ReadWrite => Ok(()),
            Access::ReadOnly => Err(Error::ReadOnly { relation: self.location.label.to_string() }),
        }
    }
}

impl fmt::Debug for RelationPages {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = &self.location.label;
        f.debug_struct("Relation").field("name", name).field("access", &self.access).finish()
    }
}
