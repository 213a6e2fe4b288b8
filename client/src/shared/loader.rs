//! A loader that any thread may call.

use crate::{LoadError, Loader};
use std::fmt;
use std::sync::{Arc, Weak};

pub(super) type Fill = dyn Fn(u32, &mut [u8]) -> Result<(), LoadError> + Send + Sync;

/// A [`Loader`] for [`SharedBackend::open_loader`](super::SharedBackend::open_loader). Several
/// threads may call it at once, each for another run.
#[must_use]
pub struct SharedLoader {
    length: u64,
    run_pages: u32,
    pool: Option<String>,
    fill: Arc<Fill>,
}

impl SharedLoader {
    /// As [`Loader::new`].
    pub fn new(
        length: u64,
        fill: impl Fn(u32, &mut [u8]) -> Result<(), LoadError> + Send + Sync + 'static,
    ) -> Self {
        Self { length, run_pages: 1, pool: None, fill: Arc::new(fill) }
    }

    /// As [`Loader::run_pages`].
    pub fn run_pages(self, pages: u32) -> Self {
        Self { run_pages: pages, ..self }
    }

    /// As [`Loader::pool`].
    pub fn pool(self, name: impl Into<String>) -> Self {
        Self { pool: Some(name.into()), ..self }
    }

    /// The function, and what makes a loader for each slot. Those only borrow the function, so that
    /// it is dropped with its relation's handle and never in the middle of another thread's call.
    pub(super) fn into_parts(self) -> (Arc<Fill>, impl Fn() -> Loader + Send + Sync) {
        let Self { length, run_pages, pool, fill } = self;
        let borrowed: Weak<Fill> = Arc::downgrade(&fill);
        let make = move || {
            let fill = borrowed.clone();
            let loader = Loader::new(length, move |run, room| {
                fill.upgrade().ok_or("its handle is gone")?(run, room)
            });
            pool.iter().fold(loader.run_pages(run_pages), Loader::pool)
        };
        (fill, make)
    }
}

impl fmt::Debug for SharedLoader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedLoader")
            .field("length", &self.length)
            .field("run_pages", &self.run_pages)
            .field("pool", &self.pool)
            .finish_non_exhaustive()
    }
}
