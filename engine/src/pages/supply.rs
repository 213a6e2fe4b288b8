//! Where the pages that a handle misses come from.

use super::hit::Hits;
use super::miss::{Found, Misses};
use super::route::Route;
use crate::error::Result;
use crate::slots::Patience;
use pagepool_shmem::Tag;
use std::rc::Rc;

/// What makes the pages of a relation that has no file.
pub(crate) trait Filler {
    /// Finds the page `tag`, or else has it made and puts it in a frame that `misses` reserves.
    fn find_or_fill<'m>(
        &self,
        misses: &'m Misses,
        tag: Tag,
        route: Option<&Route>,
        patience: Patience,
    ) -> Result<Found<'m>>;

    /// Fills `buffer` from byte `offset` of the run that starts at `run`, all from one making of it.
    fn read_run(
        &self,
        hits: &Hits,
        run: Tag,
        offset: usize,
        buffer: &mut [u8],
        route: Option<&Route>,
    ) -> Result<()>;
}

/// How a handle's misses are served.
#[derive(Clone, Default)]
pub(crate) struct Supply {
    pub(super) route: Option<Rc<Route>>,
    /// `None` for a relation with a file.
    pub(super) filler: Option<Rc<dyn Filler>>,
}

impl Supply {
    #[inline]
    pub(super) fn find<'m>(
        &self,
        misses: &'m Misses,
        tag: Tag,
        patience: Patience,
    ) -> Result<Found<'m>> {
        match &self.filler {
            None => misses.find_or_load(tag, self.route.as_deref()),
            Some(filler) => filler.find_or_fill(misses, tag, self.route.as_deref(), patience),
        }
    }

    pub(super) fn by_route(&self, route: Route) -> Self {
        Self { route: Some(Rc::new(route)), filler: self.filler.clone() }
    }
}
