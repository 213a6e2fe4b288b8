//! The pagepool daemon, as a library.
//!
//! [`Daemon`] starts a daemon that belongs to your program and forks backends that run a closure.
//! [`spawn_command`] has any running daemon start commands, and [`serve`] makes this process the
//! daemon. To use a daemon that `ctl start` began, the crate `pagepool` is enough.
//!
//! ```
//! use pagepool_daemon::Daemon;
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let daemon = Daemon::temporary()
//!     .set("shared_buffers", "1MB")
//!     .job(|backend, worker| {
//!         let offset = u64::from(worker.index());
//!         Ok(backend.open("marks")?.write_at(offset, b"x")?)
//!     })
//!     .start()?;
//!
//! let marks = daemon.connect()?.create("marks")?;
//! for worker in daemon.fork_backends(3)? {
//!     assert!(worker.wait()?.success());
//! }
//! assert_eq!(&marks.read(0)?[..3], b"xxx");
//! daemon.stop()?;
//! # Ok(())
//! # }
//! ```

mod children;
mod embedded;
mod error;
mod files;
mod inventory;
mod memory;
mod postmaster;
mod process;
mod segment;
mod settings;
#[cfg(feature = "sql")]
mod sql;
mod start;
mod systemd;
mod worker;

pub use embedded::{Builder, Daemon};
pub use error::{Error, Result};
pub use start::serve;
pub use worker::{Worker, WorkerContext, spawn_command};

/// What the `ctl` and `pagepool` commands need. Not a stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::files::{LOG_FILE, SETTINGS_FILE};
    pub use crate::inventory::{Kept, NamedSegment, segment_names};
    pub use crate::process::{ForkPermit, collect_any_child, wait_for};
    pub use crate::segment::has_leftover_segment;
    pub use crate::settings::stored::{check_settings, remembered_overrides, store_settings};
    pub use crate::settings::{Override, frames_override};
    pub use crate::start::{Started, start_detached};
    pub use crate::worker::{Launched, WORK_TIMEOUT, command, launch};

    /// Admin SQL.
    #[cfg(feature = "sql")]
    pub mod sql {
        pub use crate::sql::*;
    }
}
