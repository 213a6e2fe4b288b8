//! The postmaster and its children, the settings and admin SQL.
//!
//! Depend on the crate `pagepool-daemon` instead. This one has no stable interface, except for what
//! that crate re-exports.

mod checkpointer;
mod children;
mod embedded;
mod error;
mod files;
mod inventory;
mod memory;
mod on_demand;
mod postmaster;
mod process;
mod segment;
mod settings;
#[cfg(feature = "sql")]
pub mod sql;
mod start;
mod systemd;
mod worker;

pub use embedded::{Builder, Daemon};
pub use error::{Error, Result};
pub use files::{LOG_FILE, SETTINGS_FILE};
pub use inventory::{Kept, NamedSegment, segment_names};
pub use on_demand::{be_starter, on_demand, start_through};
pub use process::{ForkPermit, ProcessHandle, collect_any_child, wait_for};
pub use segment::has_leftover_segment;
pub use settings::stored::{check_settings, copy_settings, remembered_overrides, store_settings};
pub use settings::{Override, frames_override, is_in_file};
pub use start::{Started, serve, start_detached};
pub use worker::{Launched, WORK_TIMEOUT, Worker, WorkerContext, command, launch, spawn_command};
