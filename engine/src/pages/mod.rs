//! Getting at pages: hits, misses, guards and batches.

mod access;
mod ahead;
#[allow(unsafe_code)]
mod batch;
mod bulk;
mod exclusive;
#[allow(unsafe_code)]
mod guard;
mod hit;
#[allow(unsafe_code)]
mod logged_commit;
#[allow(unsafe_code)]
mod making;
#[allow(unsafe_code)]
mod miss;
#[allow(unsafe_code)]
mod open_batch;
#[allow(unsafe_code)]
mod optimistic;
mod quick_share;
mod relation_pages;
mod route;
mod stream;
mod supply;
mod window;

pub use access::Pages;
pub use batch::PageBatch;
pub(crate) use bulk::Bulk;
pub use guard::{ExclusiveGuard, PinGuard, ShareGuard, waited};
pub(crate) use hit::Hits;
pub(crate) use making::Making;
pub(crate) use miss::Found;
pub use miss::Misses;
pub(crate) use optimistic::glimpse;
pub use quick_share::QuickShare;
pub use relation_pages::RelationPages;
pub(crate) use route::Route;
pub use route::Strategy;
pub use stream::{Scan, Stream};
pub(crate) use supply::Filler;
pub use window::Window;
