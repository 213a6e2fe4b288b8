//! Files: reading pages, writing them back and syncing.

mod checkpoint;
mod directories;
mod dirty;
mod files;
mod io;
mod log_flush;
mod outside_changes;
#[allow(unsafe_code)]
mod overtaken;
mod room;
mod sync;
#[allow(unsafe_code)]
mod write_back;

pub(crate) use files::Files;
pub(crate) use log_flush::LogFlushHook;
pub(crate) use room::Space;
