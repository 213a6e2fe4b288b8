//! Files: reading pages, writing them back and syncing.

mod checkpoint;
mod files;
mod io;
mod log_flush;
mod sync;
#[allow(unsafe_code)]
mod write_back;

pub(crate) use files::Files;
pub(crate) use log_flush::LogFlushHook;
