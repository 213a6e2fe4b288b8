//! Counts the misses of pagepool's replacement policies on a trace. It needs no daemon, and it runs
//! the same policy code that a daemon does.
//!
//! ```
//! use pagepool_sim::{Optimum, Simulation, trace};
//!
//! # fn main() -> Result<(), pagepool_sim::Error> {
//! let file = "a\nb\nc\na\nb\nc\n".as_bytes();
//! let mut lru = Simulation::new("lru", 2)?;
//! let mut optimum = Optimum::default();
//! let (totals, _) = trace::read_with_keys(file, &trace::Options::default(), |blocks, keys| {
//!     lru.feed_with_keys(blocks, keys);
//!     optimum.feed(blocks)
//! })?;
//! assert_eq!((totals.requests, lru.misses(), optimum.misses(2)), (6, 6, 4));
//! # Ok(())
//! # }
//! ```
#![forbid(unsafe_code)]

mod belady;
mod simulation;
pub mod trace;

pub use belady::Optimum;
pub use simulation::Simulation;

/// Why a trace could not be read or simulated, in one line for people.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    /// An error with which a program stops [`trace::read`].
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}
