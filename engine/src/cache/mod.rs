//! Values by key, in the pages of a relation that has no file.
//!
//! A key's hash says at which blocks its entry lies, so the page table is the index, and a key has the
//! same pages, and so the same history with a policy, each time that it is stored. A large value is a
//! run of pages. Small ones share the pages of a *bucket*.
//!
//! Invariants:
//!
//! 1. A key has at most one entry, large or small. It changes only under the key's lock.
//! 2. The pages of a large value share an origin that no other page has. A read checks it on each page,
//!    and checks the whole key on the first, which is entered last.
//! 3. A bucket's page is invalid while it changes, so a death drops the page.
//! 4. A change first ends the key's registered loads. A load stores only while it is registered.
//!
//! `tests/cache_model.rs` checks these steps in every order, and shows that each one is needed.

mod bucket;
mod census;
mod format;
mod keyed;
mod place;
mod read;
#[allow(unsafe_code)]
mod write;

pub use census::{CacheStats, cache_stats};
pub use format::{Sink, Value};
pub use keyed::{KeyedCache, Spread, Turn, outdate_all_values};
pub use read::Reading;
