//! Relations: plain files of pages.

#[allow(unsafe_code)]
mod discard;
mod handle;
mod location;
mod resize;
mod table;

pub use handle::{Access, Relation};
pub(crate) use location::Location;
