//! Loader relations: pages with no file behind them, which a callback makes on a miss.
//!
//! The callback runs under a ticket for its run and fills private memory, so it holds no frame and no
//! lock, and may take as long as it likes or use the pool itself.

#[allow(unsafe_code)]
mod fill;
#[allow(unsafe_code)]
mod invalidate;
mod mirror;
mod open;
mod tickets;

use std::fmt;
use std::rc::Rc;

pub use mirror::Mirror;

/// Why a loader failed: any error.
pub type LoadError = Box<dyn std::error::Error + Send + Sync>;

pub(crate) type Fill = dyn Fn(u32, &mut [u8]) -> Result<(), LoadError>;

/// What makes the pages of a relation that has no file. See [`Backend::open_loader`].
///
/// ```no_run
/// # fn squares(backend: &pagepool::Backend) -> pagepool::Result<()> {
/// let length = 1000 * backend.page_size() as u64;
/// let loader = pagepool::Loader::new(length, |block, page| {
///     page[..8].copy_from_slice(&u64::from(block).pow(2).to_le_bytes());
///     Ok(())
/// });
/// let squares = backend.open_loader("squares", loader)?;
/// assert_eq!(squares.read(12)?[0], 144);
/// # Ok(()) }
/// ```
///
/// [`Backend::open_loader`]: crate::Backend::open_loader
#[must_use]
pub struct Loader {
    length: u64,
    run_pages: u32,
    pool: Option<String>,
    fill: Rc<Fill>,
}

impl Loader {
    /// A loader for `length` bytes. `fill` gets the number of a run of pages and zeroed room for it,
    /// which ends where the relation does.
    pub fn new(
        length: u64,
        fill: impl Fn(u32, &mut [u8]) -> Result<(), LoadError> + 'static,
    ) -> Self {
        Self { length, run_pages: 1, pool: None, fill: Rc::new(fill) }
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
