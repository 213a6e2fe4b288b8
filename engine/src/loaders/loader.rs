//! What a user says about a loader relation.

use super::fill::Fill;
use crate::error::{LoadError, Result};
use std::fmt;

/// What makes the pages of a relation that has no file. See `Backend::open_loader`.
#[must_use]
pub struct Loader {
    pub(super) length: u64,
    pub(super) run_pages: u32,
    pub(super) pool: Option<String>,
    pub(super) fill: Box<Fill>,
}

impl Loader {
    /// A loader for `length` bytes. `fill` gets the number of a run of pages and zeroed room for it,
    /// which ends where the relation does.
    pub fn new(
        length: u64,
        fill: impl Fn(u32, &mut [u8]) -> Result<(), LoadError> + 'static,
    ) -> Self {
        Self { length, run_pages: 1, pool: None, fill: Box::new(fill) }
    }

    /// Has each call fill this many pages, up to 1 GB, in place of one. Run `n` starts at block
    /// `n * pages`.
    pub fn run_pages(self, pages: u32) -> Self {
        Self { run_pages: pages, ..self }
    }

    /// Keeps the pages in the named pool, unless `ALTER TABLE` says otherwise.
    pub fn pool(self, name: impl Into<String>) -> Self {
        Self { pool: Some(name.into()), ..self }
    }
}

impl fmt::Debug for Loader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Loader")
            .field("length", &self.length)
            .field("run_pages", &self.run_pages)
            .field("pool", &self.pool)
            .finish_non_exhaustive()
    }
}
