//! A process's handle on the pool.

use crate::cluster::Cluster;
use crate::loader::Loader;
use crate::page::Batch;
use crate::relation::{Access, Location, Opening, Relation};
use crate::session::Session;
use crate::stats::{BackendKind, Stats};
use crate::{Error, Result};
use std::fmt;
use std::io;
use std::path::Path;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// Attaches to the daemon that runs in `data_dir`.
pub fn connect(data_dir: impl AsRef<Path>) -> Result<Backend> {
    Cluster::connect(data_dir)?.attach(BackendKind::Client)
}

/// One of the daemon's `max_backends` slots, for one thread.
///
/// Clones share the slot. It is given up when the last clone and the last [`Relation`] opened
/// through it are dropped. A backend needs the daemon only to attach: if the daemon is killed it
/// works on, and the next daemon adopts it.
#[derive(Clone)]
pub struct Backend {
    pub(crate) session: Rc<Session>,
}

impl Backend {
    pub(crate) fn new(session: Session) -> Self {
        Self { session: Rc::new(session) }
    }

    /// Opens the relation `name`, a file in the data directory.
    ///
    /// A name has 1 to 255 bytes, no `/` and no control character, and starts with neither `.` nor
    /// `pagepool.`.
    pub fn open(&self, name: &str) -> Result<Relation> {
        Relation::open(&self.session, Location::name(name)?, Opening::existing(Access::ReadWrite))
    }

    /// Opens the relation `name`, making it empty first if there is none.
    pub fn create(&self, name: &str) -> Result<Relation> {
        Relation::open(&self.session, Location::name(name)?, Opening::CREATE)
    }

    /// Opens an existing file, anywhere, as a relation. Two paths to one file are one relation.
    ///
    /// Nothing else may change the file while any backend has it open. The last handle writes the
    /// dirty pages as it goes, and a change made after that is seen by the next opener.
    pub fn open_path(&self, path: impl AsRef<Path>, access: Access) -> Result<Relation> {
        Relation::open(&self.session, Location::path(path.as_ref())?, Opening::existing(access))
    }

    /// Opens the read-only relation `name`, which has no file: on a miss `loader` makes the page.
    ///
    /// All backends that open the name share its pages, so their loaders must give the same bytes. One
    /// of them runs at a time for a page, and the others wait for as long as it takes. If it fails or
    /// dies, one of those takes over. The relation lasts until it is dropped, the daemon stops, or
    /// nobody has it open and its entry is needed.
    pub fn open_loader(&self, name: &str, loader: Loader) -> Result<Relation> {
        loader.open(&self.session, Location::name(name)?, None)
    }

    /// Makes an empty relation that only this backend sees.
    ///
    /// Its pages live in the backend's own `temp_buffers`, and spill to a file with no name. It is
    /// gone with its last handle, or with the process however that ends. Guards and batches work as
    /// for any relation, and never wait for another process.
    pub fn create_temporary(&self) -> Result<Relation> {
        self.session.create_temporary()
    }

    /// Drops the relation `name` with its pages and its file, as [`Relation::remove`] does. This
    /// also discards the pages of a relation whose file was deleted or replaced from outside. If a
    /// loader relation has the name, only that is dropped.
    pub fn drop_relation(&self, name: &str) -> Result<()> {
        let location = Location::name(name)?;
        match self.session.find_loader(&location) {
            Some(id) => self.session.forget_relation(id),
            None => self.session.drop_named(&location),
        }
    }

    /// Drops the relation at `path` from the pool, and keeps any file that is there.
    ///
    /// Its pages are written and synced first. After [`Error::FileReplaced`] or
    /// [`Error::FileChanged`] they cannot be, and are discarded.
    pub fn drop_path(&self, path: impl AsRef<Path>) -> Result<()> {
        self.session.drop_at(path.as_ref())
    }

    /// Bytes in a page.
    #[inline]
    pub fn page_size(&self) -> usize {
        self.session.segment().page_size()
    }

    /// The data directory.
    pub fn data_dir(&self) -> &Path {
        self.session.cluster().dir().path()
    }

    /// Begins an all-or-nothing change. A backend has one batch open at a time.
    #[inline]
    pub fn batch(&self) -> Result<Batch<'_>> {
        Batch::begin(&self.session)
    }

    /// Writes every dirty page and syncs the files. All that anybody committed before the call
    /// then survives a power cut.
    pub fn checkpoint(&self) -> Result<()> {
        self.session.checkpoint()
    }

    /// Writes a page back if it is dirty, and frees its frame. `false` if it was not in the pool.
    /// It waits, like a cleanup latch, until nobody has the page pinned.
    pub fn evict(&self, relation: &Relation, block: u32) -> Result<bool> {
        let is_ours = |session: &Session| std::ptr::eq(session, relation.session());
        if !is_ours(&self.session) && !self.session.temporaries.local().is_some_and(is_ours) {
            return Err(Error::WrongBackend);
        }
        relation.session().evict(relation.tag(block))
    }

    /// The counters of every pool, summed over all backends since the segment was made.
    pub fn stats(&self) -> Stats {
        self.session.cluster().stats()
    }

    /// Overrides the daemon's `lock_timeout` for this backend, or goes back to it.
    pub fn set_lock_timeout(&self, timeout: Option<Duration>) {
        self.session.lock_timeout.set(timeout);
    }

    /// Says that the log is on disk up to `lsn`, so pages that were committed with
    /// [`Batch::commit_at`] up to there may be written. All backends of a daemon share one log.
    pub fn log_flushed(&self, lsn: u64) {
        self.session.segment().header.flushed_lsn.fetch_max(lsn, SeqCst);
    }

    /// Sets what this backend calls when it must write a page whose log is not flushed. The hook
    /// gets the position that is needed, and returns once the log is on disk that far.
    ///
    /// It is lent the backend, since a hook that owned a handle would keep the slot for ever.
    pub fn set_log_flush_hook(
        &self,
        mut hook: impl FnMut(&Backend, u64) -> io::Result<()> + 'static,
    ) {
        let session = Rc::downgrade(&self.session);
        self.session.log_flush_hook.set(Box::new(move |lsn| {
            let session = session.upgrade().ok_or(io::ErrorKind::NotConnected)?;
            hook(&Backend { session }, lsn)
        }));
    }
}

impl fmt::Debug for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slot = self.session.latches().me().0;
        f.debug_struct("Backend").field("data_dir", &self.data_dir()).field("slot", &slot).finish()
    }
}
