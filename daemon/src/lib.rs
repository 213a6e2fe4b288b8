//! The pagepool daemon, as a library.
//!
//! [`Daemon`] starts a daemon that belongs to your program and forks backends that run a closure.
//! [`on_demand`] starts one that belongs to no program, when a client finds none.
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
#![forbid(unsafe_code)]

#[doc(inline)]
pub use pagepool_server::{
    Builder, Daemon, Error, Result, Worker, WorkerContext, on_demand, serve, spawn_command,
};
