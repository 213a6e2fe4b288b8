//! Relations: plain files of pages.

#[allow(unsafe_code)]
mod discard;
mod handle;
mod location;
mod resize;
mod scan;
mod table;
mod temporary;

pub use handle::{Access, Relation};
pub(crate) use location::Location;
pub use scan::Scan;
pub(crate) use temporary::Temporaries;
