//! Relations: plain files of pages.

mod adoption;
mod catalog;
mod checkpoint;
#[allow(unsafe_code)]
mod discard;
mod forks;
mod handles;
mod logging;
mod open;
mod open_relation;
mod parts;
mod placement;
mod pool_lookup;
mod reclaim;
mod refresh;
mod remove;
mod rename;
mod resize;
#[allow(unsafe_code)]
mod shutdown;
mod table;
mod trim;

pub use adoption::Adoption;
pub use catalog::{Assignment, Catalog, PoolRecord};
pub(crate) use handles::Opened;
pub use logging::Marker;
pub use open_relation::{OpenRelation, RelationKey};
pub use parts::Relations;
pub(crate) use pool_lookup::oid_of_pool;
pub use pool_lookup::{frame_budget, recycle_target};
