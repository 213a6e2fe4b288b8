//! Relations: plain files of pages.

#[allow(unsafe_code)]
mod discard;
mod found_file;
mod handle;
mod handles;
mod location;
mod open;
mod reclaim;
#[allow(unsafe_code)]
mod refresh;
mod remove;
mod resize;
mod scan;
mod table;
mod temporary;

pub(crate) use found_file::{FoundFile, leads_nowhere};
pub use handle::{Access, Relation};
pub(crate) use handles::Handles;
pub(crate) use location::Location;
pub(crate) use open::Opening;
pub(crate) use resize::ATTEMPT;
pub use scan::Scan;
pub(crate) use temporary::Temporaries;
