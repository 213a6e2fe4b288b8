//! Handles that all threads of a process share.

#[allow(unsafe_code)]
mod backend;
#[allow(unsafe_code)]
mod batch;
#[allow(unsafe_code)]
mod cache;
mod loader;
mod options;
#[allow(unsafe_code)]
mod relation;
#[allow(unsafe_code)]
mod view;

pub use backend::SharedBackend;
pub use batch::SharedBatch;
pub use cache::Cache;
pub use loader::SharedLoader;
pub use options::{ConnectOptions, connect_shared};
pub use relation::{SharedRelation, SharedStream};
pub use view::{SharedPin, View};
