//! Reading pages in an order that is known ahead, with few waits for the disk.

use super::ahead::Ahead;
use super::guard::ShareGuard;
use super::relation_pages::RelationPages;
use super::route::{Route, Strategy};
use super::supply::Supply;
use super::window::Window;
use crate::error::Result;
use std::fmt;
use std::iter::Fuse;
use std::ops::{Range, RangeBounds};

/// The pages of a list of blocks, each with its block number and under a share latch.
/// See `Relation::stream`.
#[must_use = "a stream reads nothing until it is iterated"]
pub struct Stream<'r, Blocks> {
    relation: &'r RelationPages,
    supply: Supply,
    blocks: Fuse<Blocks>,
    window: Window,
}

/// The pages of a range, each with its block number and under a share latch.
/// See `Relation::scan`.
#[must_use = "a scan reads nothing until it is iterated"]
#[derive(Debug)]
pub struct Scan<'r>(Stream<'r, Range<u32>>);

impl<'r, Blocks: Iterator<Item = u32>> Stream<'r, Blocks> {
    /// Reads `blocks` of `relation` in the order given.
    pub fn new(relation: &'r RelationPages, blocks: Blocks) -> Self {
        let (supply, window) = (relation.supply.clone(), Window::default());
        Self { relation, supply, blocks: blocks.fuse(), window }
    }
}

impl<'r> Scan<'r> {
    /// Reads `blocks` in order, up to the relation's end as it is now.
    pub fn new(relation: &'r RelationPages, blocks: impl RangeBounds<u32>) -> Result<Self> {
        let mut stream = Stream::new(relation, relation.clamp(blocks)?);
        if stream.supply.route.is_none() && relation.is_large(relation.blocks()?) {
            stream.supply = stream.supply.by_route(Route::new(Strategy::BulkRead));
        }
        Ok(Self(stream))
    }
}

impl<'r, Blocks: Iterator<Item = u32>> Iterator for Stream<'r, Blocks> {
    type Item = Result<(u32, ShareGuard<'r>)>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let ahead = Ahead { relation: self.relation, supply: &self.supply };
        let size = |block| ahead.window_from(block);
        let wanted = self.window.advance(&mut self.blocks, size, |blocks| ahead.load(blocks))?;
        Some(ahead.share(wanted).map(|page| (wanted.block, page)))
    }
}

impl<'r> Iterator for Scan<'r> {
    type Item = Result<(u32, ShareGuard<'r>)>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.0.next()
    }
}

impl<Blocks> fmt::Debug for Stream<'_, Blocks> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stream").field("relation", self.relation).finish_non_exhaustive()
    }
}
