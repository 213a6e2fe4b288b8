//! A process's handle on the pool.

use crate::Result;
use crate::batch::Batch;
use crate::relation::Relation;
use pagepool_engine::cluster::{BackendKind, Cluster};
use pagepool_engine::loaders::{Loader, open_loader};
use pagepool_engine::pages::PageBatch;
use pagepool_engine::pools::{Stats, stats};
use pagepool_engine::relations::OpenRelation;
use pagepool_engine::session::Session;
use pagepool_engine::storage::{Access, Location, Logging};
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;
use std::{fmt, io};

/// Attaches to the daemon that runs in `data_dir`.
pub fn connect(data_dir: impl AsRef<Path>) -> Result<Backend> {
    Session::attach(&Cluster::connect(data_dir)?, BackendKind::Client).map(Backend::from)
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
    fn wrap(&self, open: OpenRelation) -> Relation {
        Relation::new(&self.session, open)
    }

    /// Opens the relation `name`, a file in the data directory.
    ///
    /// A name has 1 to 255 bytes, no `/` and no control character, and starts with neither `.` nor
    /// `pagepool.`.
    pub fn open(&self, name: &str) -> Result<Relation> {
        Ok(self.wrap(self.session.relations.open(Location::name(name)?, Access::ReadWrite)?))
    }

    /// Opens the relation `name`, making it empty first if there is none.
    pub fn create(&self, name: &str) -> Result<Relation> {
        Ok(self.wrap(self.session.relations.create(Location::name(name)?)?.0))
    }

    /// As [`Backend::create`], for a relation that is to be protected by `logging` at least. It never
    /// takes protection away, and if it fails it leaves no new file behind.
    pub fn create_logged(&self, name: &str, logging: Logging) -> Result<Relation> {
        Ok(self.wrap(self.session.relations.create_logged(Location::name(name)?, logging)?))
    }

    /// Opens an existing file, anywhere, as a relation. Two paths to one file are one relation.
    ///
    /// Nothing else may change the file while any backend has it open. The last handle writes the
    /// dirty pages as it goes, and a change made after that is seen by the next opener.
    pub fn open_path(&self, path: impl AsRef<Path>, access: Access) -> Result<Relation> {
        Ok(self.wrap(self.session.relations.open(Location::path(path.as_ref())?, access)?))
    }

    /// Opens the read-only relation `name`, which has no file: on a miss `loader` makes the page.
    ///
    /// All backends that open the name share its pages, so their loaders must give the same bytes. One
    /// of them runs at a time for a page, and the others wait. If it fails or dies, one of those takes
    /// over, and after `lock_timeout` each calls its own. The relation lasts until it is dropped,
    /// the daemon stops, or nobody has it open and its entry is needed.
    ///
    /// ```no_run
    /// # fn squares(backend: &pagepool::Backend) -> pagepool::Result<()> {
    /// let length = 1000 * backend.page_size() as u64;
    /// let loader = pagepool::Loader::new(length, |block, page| {
    ///     page[..8].copy_from_slice(&u64::from(block).pow(2).to_le_bytes());
    ///     Ok(())
    /// });
    /// let squares = backend.open_loader("squares", loader)?;
    /// assert_eq!(squares.read(12)?[0], 144);
    /// # Ok(()) }
    /// ```
    pub fn open_loader(&self, name: &str, loader: Loader) -> Result<Relation> {
        Ok(self.wrap(open_loader(&self.session.relations, loader, Location::name(name)?, None)?))
    }

    /// Makes an empty relation that only this backend sees.
    ///
    /// Its pages live in the backend's own `temp_buffers`, and spill to a file with no name. It is
    /// gone with its last handle, or with the process however that ends. Guards and batches work as
    /// for any relation, and never wait for another process.
    pub fn create_temporary(&self) -> Result<Relation> {
        self.session.create_temporary().map(|(local, open)| Relation::new(&local, open))
    }

    /// Drops the relation `name` with its pages and its file, as [`Relation::remove`] does. This
    /// also discards the pages of a relation whose file was deleted or replaced from outside. If a
    /// loader relation has the name, only that is dropped.
    pub fn drop_relation(&self, name: &str) -> Result<()> {
        self.session.relations.remover.drop_named(&Location::name(name)?)
    }

    /// Gives the relation `old` the name `new`, with its overflow fork and its logging. A relation that
    /// has that name is dropped in the same step, once nobody holds any of its pages.
    ///
    /// It happens whole or not at all, and is on disk when it returns, with all that was committed to
    /// `old` before the call. Handles on the relation go on working, and its pages stay in the pool.
    pub fn rename(&self, old: &str, new: &str) -> Result<()> {
        self.session.relations.renamer.rename(&Location::name(old)?, &Location::name(new)?)
    }

    /// Drops the relation at `path` from the pool, and keeps any file that is there.
    ///
    /// Its pages are written and synced first. After [`Error::FileReplaced`](crate::Error::FileReplaced) or
    /// [`Error::FileChanged`](crate::Error::FileChanged) they cannot be, and are discarded.
    pub fn drop_path(&self, path: impl AsRef<Path>) -> Result<()> {
        self.session.relations.remover.drop_at(path.as_ref())
    }

    /// Bytes in a page.
    #[inline]
    pub fn page_size(&self) -> usize {
        self.session.slot.page_size()
    }

    /// The data directory.
    pub fn data_dir(&self) -> &Path {
        self.session.slot.cluster().dir().path()
    }

    /// Begins an all-or-nothing change. A backend has one batch open at a time.
    #[inline]
    pub fn batch(&self) -> Result<Batch<'_>> {
        PageBatch::begin(&self.session.pages).map(Batch)
    }

    /// Writes every dirty page and syncs the files. All that anybody committed before the call
    /// then survives a power cut.
    pub fn checkpoint(&self) -> Result<()> {
        self.session.relations.checkpointer.checkpoint()
    }

    /// Writes a page back if it is dirty, and frees its frame. `false` if it was not in the pool.
    /// It waits, like a cleanup latch, until nobody has the page pinned.
    pub fn evict(&self, relation: &Relation, block: u32) -> Result<bool> {
        self.session.pages.ensure_owns(&relation.session.pages)?;
        relation.session.evictor.evict(relation.as_ref().tag(block))
    }

    /// The counters of every pool, summed over all backends since the segment was made.
    pub fn stats(&self) -> Stats {
        stats(self.session.slot.cluster())
    }

    /// Overrides the daemon's `lock_timeout` for this backend, or goes back to it.
    pub fn set_lock_timeout(&self, timeout: Option<Duration>) {
        self.session.slot.set_lock_timeout(timeout);
    }

    /// Says that the log is on disk up to `lsn`, so pages that were committed with
    /// [`Batch::commit_at`] up to there may be written. All backends of a daemon share one log.
    pub fn log_flushed(&self, lsn: u64) {
        self.session.storage.log.note_flushed(lsn);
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
        self.session.storage.log.set_hook(Box::new(move |lsn| {
            let session = session.upgrade().ok_or(io::ErrorKind::NotConnected)?;
            hook(&Backend { session }, lsn)
        }));
    }
}

impl fmt::Debug for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slot = self.session.slot.id().0;
        f.debug_struct("Backend").field("data_dir", &self.data_dir()).field("slot", &slot).finish()
    }
}

/// For this project's other crates. The engine's types are not a stable interface.
#[doc(hidden)]
impl From<Session> for Backend {
    fn from(session: Session) -> Self {
        Self { session: Rc::new(session) }
    }
}

/// For this project's other crates.
#[doc(hidden)]
impl AsRef<Session> for Backend {
    fn as_ref(&self) -> &Session {
        &self.session
    }
}
