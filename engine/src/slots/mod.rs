//! A backend's slot in the segment, and how it waits, locks, holds and claims.

mod claim;
#[allow(unsafe_code)]
mod hold;
mod locks;
mod owned_slot;
mod wait;

pub(crate) use claim::{Claim, Demand, release_claim};
pub use hold::StillPage;
pub(crate) use hold::{Hold, Purpose};
pub(crate) use locks::{Locked, TableLock};
pub use owned_slot::OwnedSlot;
pub(crate) use owned_slot::no_slot;
pub(crate) use wait::{ATTEMPT, UNINTERRUPTED, wake_sleepers};
pub use wait::{Patience, Wait};
