//! A mapped segment, with its data directory, its control socket and its policies.

mod backend_kind;
pub mod control;
mod data_dir;
mod fingerprint;
mod lock_file;
mod mapped;
mod names;
mod policy;
#[allow(unsafe_code)]
mod slot_locks;
mod survey;

pub use backend_kind::BackendKind;
pub use data_dir::{DataDir, default_data_dir};
pub use fingerprint::LAYOUT_FINGERPRINT;
pub use lock_file::LockFile;
pub use mapped::Cluster;
pub(crate) use mapped::DEFAULT_LOCK_TIMEOUT;
pub(crate) use names::TEMPORARY_LABEL;
pub use names::pool_name;
pub use policy::{Policies, Policy};
pub(crate) use slot_locks::LockedSlot;
pub use slot_locks::{check_slot_locks, mark_in_use, segment_name, try_keep_unused};
pub use survey::{SegmentState, Survey};
