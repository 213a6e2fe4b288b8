//! `pagepool.connect` and `pagepool.Backend`.

use crate::batch::Batch;
use crate::buffer::Buffer;
use crate::connection::Connection;
use crate::errors::{natural, translate, usage};
use crate::relation::Relation;
use pagepool::{Access, Loader};
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

/// Attaches to the daemon in `data_dir`, or else in `$PAGEPOOL_DATA` or the default directory.
///
/// `lock_timeout`, in seconds, overrides the daemon's. With `follow_forks`, a forked child that uses
/// the backend attaches afresh; otherwise it gets `DisconnectedError`.
#[pyfunction]
#[pyo3(signature = (data_dir=None, lock_timeout=None, follow_forks=false))]
pub fn connect(
    py: Python<'_>,
    data_dir: Option<PathBuf>,
    lock_timeout: Option<f64>,
    follow_forks: bool,
) -> PyResult<Backend> {
    let dir = data_dir
        .map_or_else(pagepool::default_data_dir, Ok)
        .map_err(|error| translate(py, error))?;
    let lock_timeout = lock_timeout.map(Duration::try_from_secs_f64).transpose();
    let lock_timeout =
        lock_timeout.map_err(|_| usage(py, "lock_timeout is a number of seconds, from 0 on"))?;
    let connection = Connection::new(std::path::absolute(dir)?, lock_timeout, follow_forks);
    let page_size = connection.seat(py)?.with(py, |session| Ok(session.backend.page_size()))?;
    Ok(Backend { connection, page_size })
}

/// A handle on the pool. Each thread that uses it takes one of the daemon's `max_backends` slots.
#[pyclass(frozen, module = "pagepool")]
pub struct Backend {
    pub connection: Arc<Connection>,
    /// Bytes in a page.
    #[pyo3(get)]
    pub page_size: usize,
}

impl Backend {
    fn blocking<T>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&pagepool::Backend) -> pagepool::Result<T>,
    ) -> PyResult<T> {
        self.connection
            .seat(py)?
            .with(py, |session| session.blocking(py, || work(&session.backend)))
    }
}

fn call_loader(load: &Py<PyAny>, run: u32, room: &mut [u8]) -> PyResult<()> {
    Python::attach(|py| {
        let made = load.bind(py).call1((run,))?;
        let made = Buffer::readable(&made)?;
        let (size, room_size) = (made.bytes().len(), room.len());
        let too_long = || {
            usage(py, &format!("the loader gave {size} bytes for run {run}, which has {room_size}"))
        };
        room.get_mut(..size).ok_or_else(too_long)?.copy_from_slice(made.bytes());
        Ok(())
    })
}

#[pymethods]
impl Backend {
    /// The data directory.
    #[getter]
    fn data_dir(&self) -> PathBuf {
        self.connection.dir.clone()
    }

    /// Opens the relation `name`, a file in the data directory. With `create` it is made if need be.
    #[pyo3(signature = (name, create=false))]
    fn open(this: &Bound<'_, Self>, name: String, create: bool) -> PyResult<Relation> {
        if create {
            this.get().blocking(this.py(), |backend| backend.create(&name).map(drop))?;
        }
        let again = ("open", (&name,).into_pyobject(this.py())?);
        Relation::open(this, again, true, move |backend| backend.open(&name))
    }

    /// Opens an existing file, anywhere. Nothing else may change it while the daemon runs.
    #[pyo3(signature = (path, writable=false))]
    fn open_path(this: &Bound<'_, Self>, path: PathBuf, writable: bool) -> PyResult<Relation> {
        let path = std::path::absolute(path)?;
        let again = ("open_path", (&path, writable).into_pyobject(this.py())?);
        let access = if writable { Access::ReadWrite } else { Access::ReadOnly };
        Relation::open(this, again, writable, move |backend| backend.open_path(&path, access))
    }

    /// Opens a read-only relation of `size` bytes that has no file.
    ///
    /// On a miss `load(n)` gives the bytes of run `n`, which is `run_pages` pages; what it leaves out
    /// at the end is zeros. It is called once for all processes, and what it raises reaches the reader.
    #[pyo3(signature = (name, size, load, run_pages=1, pool=None))]
    fn open_loader(
        this: &Bound<'_, Self>,
        name: String,
        size: i64,
        load: Bound<'_, PyAny>,
        run_pages: i64,
        pool: Option<String>,
    ) -> PyResult<Relation> {
        let py = this.py();
        if !load.is_callable() {
            return Err(pyo3::exceptions::PyTypeError::new_err("load must be callable"));
        }
        let again = ("open_loader", (&name, size, &load, run_pages, &pool).into_pyobject(py)?);
        let (size, run_pages) = (natural(py, "size", size)?, natural(py, "run_pages", run_pages)?);
        let load = Arc::new(load.unbind());
        let borrowed = Arc::downgrade(&load);
        let mut relation = Relation::open(this, again, false, move |backend| {
            let load = borrowed.clone();
            let loader = Loader::new(size, move |run, room| {
                Ok(call_loader(&*load.upgrade().ok_or("its handle is gone")?, run, room)?)
            });
            backend.open_loader(&name, pool.iter().fold(loader.run_pages(run_pages), Loader::pool))
        })?;
        relation.load = Some(load);
        Ok(relation)
    }

    /// Drops the relation `name`, with its pages and its file.
    fn drop(&self, py: Python<'_>, name: &str) -> PyResult<()> {
        self.blocking(py, |backend| backend.drop_relation(name))
    }

    /// Begins an all-or-nothing change. A thread has one at a time.
    fn batch(&self, py: Python<'_>) -> PyResult<Batch> {
        Batch::begin(py, &self.connection)
    }

    /// Writes every dirty page and syncs the files.
    fn checkpoint(&self, py: Python<'_>) -> PyResult<()> {
        self.blocking(py, pagepool::Backend::checkpoint)
    }

    /// The counters of every pool, as `ctl stats --json` gives them.
    fn stats<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let stats = self.blocking(py, |backend| Ok(backend.stats()))?;
        py.import("json")?.call_method1("loads", (serde_json::json!(stats).to_string(),))
    }

    /// Gives up the slots. One whose pages are still viewed goes with the last view.
    fn close(&self) {
        self.connection.close();
    }

    fn __enter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    #[pyo3(signature = (*_details))]
    fn __exit__(&self, _details: &Bound<'_, PyTuple>) {
        self.close();
    }

    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        let Connection { dir, lock_timeout, follows_forks, .. } = &*self.connection;
        let arguments = (dir, lock_timeout.map(|timeout| timeout.as_secs_f64()), *follows_forks);
        (py.import("pagepool")?.getattr("connect")?, arguments).into_pyobject(py)
    }

    fn __repr__(&self) -> String {
        format!("<pagepool.Backend of {:?}>", self.connection.dir)
    }
}
