//! Loader relations: pages with no file behind them, which a callback makes on a miss.
//!
//! The callback is registered as a load of its run and fills private memory, so it holds no frame and no
//! lock, and may take as long as it likes or use the pool itself.

mod fill;
#[allow(unsafe_code)]
mod invalidate;
mod loader;
mod mirror;
mod open;
mod turns;

pub(crate) use invalidate::claim_unpinned_page;
pub use invalidate::invalidate;
pub use loader::Loader;
pub use mirror::Mirror;
pub use open::open_loader;
pub(crate) use open::{Shape, open_fileless};
