//! A whole process's handle on the pool.

use super::batch::SharedBatch;
use super::cache::Cache;
use super::loader::SharedLoader;
use super::relation::SharedRelation;
use crate::{Access, Backend, Error, Logging, Relation, Result, Stats};
use pagepool_engine::error::io_error;
use pagepool_engine::lending::{Lender, Need};
use pagepool_engine::relations::RelationKey;
use pagepool_engine::slots::Patience;
use std::fmt;
use std::path::Path;
use std::time::Duration;

/// A handle on the pool that any thread or task may use. Its calls are those of [`Backend`].
///
/// It lends one of the daemon's `max_backends` slots to each piece of work in progress: a call, a
/// batch, or all the open views of one thread. When it is idle it keeps one. If every slot is in use, a
/// call waits for up to `lock_timeout`.
///
/// It outlives a restart of the daemon, with its relations and loaders, and goes on in a forked child.
///
/// ```no_run
/// # fn main() -> pagepool::Result<()> {
/// let backend = pagepool::connect_shared(pagepool::default_data_dir()?)?;
/// let marks = backend.create("marks")?;
/// std::thread::scope(|threads| {
///     for number in 0..64 {
///         let marks = &marks;
///         threads.spawn(move || marks.write_at(number, b"x"));
///     }
/// });
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct SharedBackend(Lender);

impl SharedBackend {
    pub(super) fn attach(lender: Lender) -> Result<Self> {
        let backend = Self(lender);
        backend.call(|_| Ok(())).map(|()| backend)
    }

    fn call<R: Send>(&self, work: impl Fn(&Backend) -> Result<R> + Send) -> Result<R> {
        // SAFETY: the bounds keep the backend from leaving through a result or a captured variable,
        // and the callers in this file put it nowhere else.
        unsafe {
            self.0.lend(Need::Call, Patience::Wait, |visit| {
                work(&Backend { session: visit.session() })
            })
        }
    }

    /// As [`Backend::open`].
    pub fn open(&self, name: &str) -> Result<SharedRelation> {
        self.open_named(name, Backend::open)
    }

    /// As [`Backend::create`].
    pub fn create(&self, name: &str) -> Result<SharedRelation> {
        self.open_named(name, Backend::create)
    }

    /// As [`Backend::create_logged`].
    pub fn create_logged(&self, name: &str, logging: Logging) -> Result<SharedRelation> {
        self.open_named(name, move |backend, name| backend.create_logged(name, logging))
    }

    /// For the Python package: the same for a relation that must exist.
    #[doc(hidden)]
    pub fn open_logged(&self, name: &str, logging: Logging) -> Result<SharedRelation> {
        self.open_named(name, move |backend, name| {
            let relation = backend.open(name)?;
            backend
                .session
                .relations
                .set_logging(relation.as_ref(), &|now| now.max(logging))
                .map(|()| relation)
        })
    }

    /// Later slots open the relation under whatever name it has by then.
    fn open_named(
        &self,
        name: &str,
        first: impl Fn(&Backend, &str) -> Result<Relation> + Send + Sync + 'static,
    ) -> Result<SharedRelation> {
        let name = name.to_owned();
        SharedRelation::open(&self.0, None, move |backend, known| {
            let Some(key) = known else { return first(backend, &name) };
            let open = |name: &str| match backend.open(name) {
                Err(Error::NotFound { .. }) => Ok(None),
                opened => opened
                    .map(|it| Some(it).filter(|it| key.matches(&RelationKey::of(it.as_ref())))),
            };
            let (mut tried, mut next) = (None, Some(name.clone()));
            while let Some(name) = next.filter(|name| Some(name) != tried.as_ref()) {
                if let Some(relation) = open(&name)? {
                    return Ok(relation);
                }
                (tried, next) = (Some(name), key.find_name(&backend.session.relations)?);
            }
            Err(Error::Dropped)
        })
    }

    /// As [`Backend::open_path`]. The file has to stay at that path, since each slot opens it anew.
    pub fn open_path(&self, path: impl AsRef<Path>, access: Access) -> Result<SharedRelation> {
        let path = path.as_ref();
        let path = std::path::absolute(path).map_err(|source| io_error("open", path, source))?;
        SharedRelation::open(&self.0, None, move |backend, _| backend.open_path(&path, access))
    }

    /// As [`Backend::open_loader`].
    pub fn open_loader(&self, name: &str, loader: SharedLoader) -> Result<SharedRelation> {
        let (name, (fill, loader)) = (name.to_owned(), loader.into_parts());
        SharedRelation::open(&self.0, Some(fill), move |backend, _| {
            backend.open_loader(&name, loader())
        })
    }

    /// Opens the keyed cache `name`, making it first if there is none. It has no file, and its name is
    /// like that of a [loader relation](Backend::open_loader).
    pub fn cache(&self, name: &str) -> Result<Cache> {
        Cache::open(&self.0, name, None)
    }

    /// The same for a cache whose values are kept in the named pool, which must exist.
    pub fn cache_in(&self, name: &str, pool: &str) -> Result<Cache> {
        Cache::open(&self.0, name, Some(pool))
    }

    /// As [`Backend::drop_relation`].
    pub fn drop_relation(&self, name: &str) -> Result<()> {
        self.call(|backend| backend.drop_relation(name))
    }

    /// As [`Backend::rename`].
    pub fn rename(&self, old: &str, new: &str) -> Result<()> {
        self.0.ensure_no_batch("rename a relation")?;
        self.call(|backend| backend.rename(old, new))
    }

    /// As [`Backend::drop_path`].
    pub fn drop_path(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        self.call(|backend| backend.drop_path(path))
    }

    /// Bytes in a page, with the daemon that is running now.
    pub fn page_size(&self) -> Result<usize> {
        Ok(self.0.cluster()?.geometry().page_size as usize)
    }

    /// For the Python package: the device and the inode of the lock file of its segment.
    #[doc(hidden)]
    pub fn lock_file_inode(&self) -> Result<(u64, u64)> {
        Ok(self.0.cluster()?.lock_file().inode())
    }

    /// The data directory.
    pub fn data_dir(&self) -> &Path {
        self.0.dir()
    }

    /// Begins an all-or-nothing change, in a slot of its own. Any number may be open at once.
    pub fn batch(&self) -> Result<SharedBatch> {
        SharedBatch::begin(&self.0)
    }

    /// As [`Backend::checkpoint`].
    pub fn checkpoint(&self) -> Result<()> {
        self.0.ensure_no_batch("checkpoint")?;
        self.call(Backend::checkpoint)
    }

    /// As [`Backend::stats`]. It needs no slot.
    pub fn stats(&self) -> Result<Stats> {
        Ok(pagepool_engine::pools::stats(&self.0.cluster()?))
    }

    /// As [`Backend::set_lock_timeout`], for all threads.
    pub fn set_lock_timeout(&self, timeout: Option<Duration>) {
        self.0.set_lock_timeout(timeout);
    }

    /// As [`Backend::log_flushed`].
    pub fn log_flushed(&self, lsn: u64) -> Result<()> {
        self.call(|backend| {
            backend.log_flushed(lsn);
            Ok(())
        })
    }

    /// Gives up the slots now, and not with the last clone or relation. One that has views or a batch
    /// goes with those. Every later call fails with [`Error::Closed`](crate::Error::Closed).
    pub fn close(&self) {
        self.0.close();
    }
}

impl fmt::Debug for SharedBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedBackend").field("data_dir", &self.data_dir()).finish()
    }
}
