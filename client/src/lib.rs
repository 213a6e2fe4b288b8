//! One page cache in shared memory, for many processes.
//!
//! [`connect`] attaches this process to a running daemon as a [`Backend`]. A backend opens
//! [`Relation`]s, which are plain files of pages, reads them through guards, and changes them in
//! all-or-nothing [`Batch`]es. Under the default policy a hit takes no lock and makes no system
//! call. If a backend is killed, its unfinished batch is undone and the others carry on.
//!
//! ```no_run
//! # fn main() -> pagepool::Result<()> {
//! let backend = pagepool::connect(pagepool::default_data_dir()?)?;
//! let accounts = backend.create("accounts")?;
//! let block = accounts.extend(1)?;
//!
//! let mut batch = backend.batch()?;
//! batch.write_range(&accounts, block, 0..2)?.copy_from_slice(b"hi");
//! batch.commit()?;
//!
//! assert_eq!(&accounts.read(block)?[..2], b"hi");
//! # Ok(()) }
//! ```
//!
//! # Access rules
//!
//! 1. A [`PinGuard`] keeps a page in its frame. It gives no access to the bytes.
//! 2. A [`ShareGuard`] also keeps the bytes still. Any number of backends may hold one.
//! 3. An [`ExclusiveGuard`] or a [`Batch`] keeps all other latches away, and permits change.
//! 4. A cleanup latch is an exclusive latch on a page that nobody else has pinned.
//! 5. Pages agree with each other only while they are latched together. Latch them in one order,
//!    share latches too: a cycle ends with [`Error::LockTimeout`].
//!
//! # Threads, forks and restarts
//!
//! A [`Backend`] is the fastest form. It belongs to one thread, and is of no more use after a `fork`
//! or a restart of the daemon. [`connect_shared`] gives a [`SharedBackend`] instead, which all threads
//! and tasks of a process can use, and which attaches again by itself.
//!
//! For values by key, open a [`Cache`] through it.
//!
//! To start a daemon from a program, see the crate `pagepool-daemon`.

mod backend;
mod batch;
mod relation;
mod shared;

pub use backend::{Backend, connect};
pub use batch::Batch;
#[doc(inline)]
pub use pagepool_engine::{
    cache::CacheStats,
    cluster::default_data_dir,
    error::{Error, LoadError, Result},
    loaders::Loader,
    pages::{ExclusiveGuard, PinGuard, Scan, ShareGuard, Strategy, Stream},
    pools::{LogStats, PoolStats, Stats},
    storage::{Access, Logging},
};
pub use relation::Relation;
pub use shared::{
    Cache, ConnectOptions, SharedBackend, SharedBatch, SharedLoader, SharedPin, SharedRelation,
    SharedStream, View, connect_shared,
};
