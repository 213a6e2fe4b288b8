//! Loading once: who is making which value of a cache or run of a loader, and how the others wait.
//!
//! A load is an entry in a table of the segment. It holds no lock, no frame and no slot, so it may take
//! any time, use the pool itself, and move between threads. Whoever changes what is being loaded ends the
//! load, and its result is then not kept.

mod others;
mod table;

pub use others::{OthersLoad, WAITS_IN_VAIN};
pub use table::Load;
pub(crate) use table::Loads;
