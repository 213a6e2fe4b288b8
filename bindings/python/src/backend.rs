//! `pagepool.connect` and `pagepool.Backend`.

use crate::batch::Batch;
use crate::buffer::Buffer;
use crate::calls::{self, call_in};
use crate::connection::Connection;
use crate::errors::{natural, translate, usage};
use crate::relation::Relation;
use crate::sharing::{Kind, SharedConnection};
use pagepool::{Access, ConnectOptions, Error, LoadError, Logging, SharedBackend, SharedLoader};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyMapping, PyTuple};
use std::ffi::OsString;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

type Settings = Vec<(String, String)>;

/// Attaches to the daemon in `data_dir`, or else in `$PAGEPOOL_DATA` or the default directory.
///
/// `lock_timeout`, in seconds, overrides the daemon's. With `follow_forks`, a forked child that uses
/// the backend attaches afresh; otherwise it gets `DisconnectedError`.
///
/// With `start`, a daemon with those settings is started whenever none is running, and `follow_forks`
/// is the default. That daemon stops when nobody has been attached for its `idle_timeout`.
#[pyfunction]
#[pyo3(signature = (data_dir=None, lock_timeout=None, follow_forks=None, start=None))]
pub fn connect(
    py: Python<'_>,
    data_dir: Option<Bound<'_, PyAny>>,
    lock_timeout: Option<f64>,
    follow_forks: Option<bool>,
    start: Option<Bound<'_, PyMapping>>,
) -> PyResult<Backend> {
    let dir = match data_dir {
        Some(dir) => calls::path(&dir)?,
        None => pagepool::default_data_dir().map_err(|error| translate(py, error))?,
    };
    let follows_forks = follow_forks.unwrap_or(start.is_some());
    let options =
        Options { lock_timeout, follows_forks, start: start.as_ref().map(settings).transpose()? };
    Backend::new(py, options.open(py, &dir, false)?, None, options)
}

/// As `connect`, but through a connection that this process has already, if it has one of that kind.
#[pyfunction]
pub fn connect_sharing(
    data_dir: &Bound<'_, PyAny>,
    lock_timeout: Option<f64>,
    follows_forks: bool,
    start: Option<Bound<'_, PyMapping>>,
    is_for_caches: bool,
) -> PyResult<Backend> {
    let (py, dir) = (data_dir.py(), calls::path(data_dir)?);
    let options =
        Options { lock_timeout, follows_forks, start: start.as_ref().map(settings).transpose()? };
    let process = (!follows_forks).then(std::process::id);
    let kind = Kind {
        dir: dir.clone(),
        lock_timeout,
        process,
        starts_daemon: start.is_some(),
        is_for_caches,
    };
    let shared =
        SharedConnection::find_or_open(py, kind, || options.open(py, &dir, is_for_caches))?;
    Backend::new(py, shared.connection.clone(), Some(shared), options)
}

struct Options {
    lock_timeout: Option<f64>,
    follows_forks: bool,
    start: Option<Settings>,
}

impl Options {
    fn open(&self, py: Python<'_>, dir: &Path, is_for_caches: bool) -> PyResult<Arc<Connection>> {
        let mut options =
            ConnectOptions::new().follow_forks(self.follows_forks).spare_scarce_slot(is_for_caches);
        if let Some(seconds) = self.lock_timeout {
            let refuse = |_| usage(py, "lock_timeout is a number of seconds, from 0 on");
            options = options.lock_timeout(Duration::try_from_secs_f64(seconds).map_err(refuse)?);
        }
        if let Some(settings) = &self.start {
            options = options.start(starter(py, dir, settings.clone())?);
        }
        Connection::open(py, options, dir)
    }
}

fn settings(mapping: &Bound<'_, PyMapping>) -> PyResult<Settings> {
    let pair = |item: Bound<'_, PyAny>| {
        Ok((item.get_item(0)?.extract()?, item.get_item(1)?.str()?.to_string()))
    };
    mapping.items()?.iter().map(pair).collect()
}

fn starter(
    py: Python<'_>,
    dir: &Path,
    settings: Settings,
) -> PyResult<impl Fn(&Path) -> Result<(), LoadError> + use<>> {
    // Now, so that a mistake shows even while a daemon is running.
    if let Err(error @ pagepool_daemon::Error::Setting { .. }) =
        pagepool_server::check_settings(dir, &settings)
    {
        return Err(crate::daemon::translate(py, &error));
    }
    let (program, arguments): (OsString, Vec<OsString>) =
        call_in(py, "pagepool._commands", "starter", PyTuple::empty(py))?.extract()?;
    Ok(move |dir: &Path| {
        let mut starter = Command::new(&program);
        starter.args(&arguments);
        Ok(pagepool_server::start_through(starter, dir, &settings)?)
    })
}

/// A handle on the pool for all threads of a process. It outlives a restart of the daemon.
#[pyclass(frozen, module = "pagepool")]
pub struct Backend {
    pub connection: Arc<Connection>,
    /// As of the last relation that was opened.
    pub page_size: AtomicUsize,
    options: Options,
    /// Its part in a connection that others use too, until it is closed.
    shared: Mutex<Option<Arc<SharedConnection>>>,
    is_closed: AtomicBool,
}

impl Backend {
    fn new(
        py: Python<'_>,
        connection: Arc<Connection>,
        shared: Option<Arc<SharedConnection>>,
        options: Options,
    ) -> PyResult<Self> {
        let page_size = connection.blocking(py, || connection.backend.page_size())?.into();
        Ok(Self { connection, page_size, options, shared: shared.into(), is_closed: false.into() })
    }

    pub fn shared(&self) -> MutexGuard<'_, Option<Arc<SharedConnection>>> {
        self.shared.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn ensure_open(&self, py: Python<'_>) -> PyResult<()> {
        if self.is_closed.load(Relaxed) { Err(translate(py, Error::Closed)) } else { Ok(()) }
    }

    pub fn blocking<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&SharedBackend) -> pagepool::Result<T> + Send,
    ) -> PyResult<T> {
        self.ensure_open(py)?;
        self.connection.blocking(py, || work(&self.connection.backend))
    }
}

fn call_loader(load: &Py<PyAny>, run: u32, room: &mut [u8]) -> Result<(), LoadError> {
    let outcome = Python::try_attach(|py| {
        let made = calls::call(load.bind(py), (run,))?;
        let made = Buffer::readable(&made)?;
        let (size, room_size) = (made.bytes().len(), room.len());
        let too_long = || {
            usage(py, &format!("the loader gave {size} bytes for run {run}, which has {room_size}"))
        };
        room.get_mut(..size).ok_or_else(too_long)?.copy_from_slice(made.bytes());
        PyResult::Ok(())
    });
    Ok(outcome.ok_or("the interpreter is ending")??)
}

#[pymethods]
impl Backend {
    /// The data directory.
    #[getter]
    fn data_dir<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        call_in(py, "pathlib", "Path", (self.connection.backend.data_dir().as_os_str(),))
    }

    /// Bytes in a page.
    #[getter]
    fn page_size(&self) -> usize {
        self.page_size.load(Relaxed)
    }

    /// Opens the relation `name`, a file in the data directory. With `create` it is made if need be.
    ///
    /// With `logged` it survives power cuts from now on, and with `checksums` it is logged and its pages
    /// are checked too. Opening it without them leaves it as it is.
    #[pyo3(signature = (name, create=false, *, logged=false, checksums=false))]
    fn open(
        this: &Bound<'_, Self>,
        name: String,
        create: bool,
        logged: bool,
        checksums: bool,
    ) -> PyResult<Relation> {
        let again = ("open", (&name,).into_pyobject(this.py())?);
        let logging = if checksums { Logging::Checksummed } else { Logging::Logged };
        Relation::open(this, again, true, |backend| match (create, logged || checksums) {
            (false, false) => backend.open(&name),
            (true, false) => backend.create(&name),
            (false, true) => backend.open_logged(&name, logging),
            (true, true) => backend.create_logged(&name, logging),
        })
    }

    /// Opens an existing file, anywhere. Nothing else may change it while it is open.
    #[pyo3(signature = (path, writable=false))]
    fn open_path(
        this: &Bound<'_, Self>,
        path: &Bound<'_, PyAny>,
        writable: bool,
    ) -> PyResult<Relation> {
        let path = std::path::absolute(calls::path(path)?)?;
        let again = ("open_path", (path.as_os_str(), writable).into_pyobject(this.py())?);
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
        let loader = SharedLoader::new(size, move |run, room| {
            call_loader(&*borrowed.upgrade().ok_or("its handle is gone")?, run, room)
        });
        let loader = pool.iter().fold(loader.run_pages(run_pages), SharedLoader::pool);
        let mut relation =
            Relation::open(this, again, false, |backend| backend.open_loader(&name, loader))?;
        relation.load = Some(load);
        Ok(relation)
    }

    /// Drops the relation `name`, with its pages and its file.
    fn drop(&self, py: Python<'_>, name: &str) -> PyResult<()> {
        self.blocking(py, |backend| backend.drop_relation(name))
    }

    /// Gives the relation `old` the name `new`, in place of any relation that has it.
    ///
    /// It happens whole or not at all, and is on disk when it returns. Handles on `old` go on working.
    fn rename(&self, py: Python<'_>, old: &str, new: &str) -> PyResult<()> {
        self.blocking(py, |backend| backend.rename(old, new))
    }

    /// Begins an all-or-nothing change. Any number may be open, and each can move between threads.
    ///
    /// With `durable`, its commit returns once it is on disk.
    #[pyo3(signature = (*, durable=false))]
    fn batch(&self, py: Python<'_>, durable: bool) -> PyResult<Batch> {
        self.ensure_open(py)?;
        Batch::begin(py, &self.connection, durable)
    }

    /// Writes every dirty page and syncs the files.
    fn checkpoint(&self, py: Python<'_>) -> PyResult<()> {
        self.blocking(py, SharedBackend::checkpoint)
    }

    /// The counters of every pool, as `ctl stats --json` gives them.
    fn stats<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let stats = self.blocking(py, SharedBackend::stats)?;
        call_in(py, "json", "loads", (serde_json::json!(stats).to_string(),))
    }

    /// Gives up the slots. One whose pages are still viewed goes with the last view.
    fn close(&self) {
        let (was_closed, shared) = (self.is_closed.swap(true, Relaxed), self.shared().take());
        if !was_closed && shared.is_none_or(|it| Arc::into_inner(it).is_some()) {
            self.connection.backend.close();
        }
    }

    fn __enter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    #[pyo3(signature = (*_details))]
    fn __exit__(&self, _details: &Bound<'_, PyTuple>) {
        self.close();
    }

    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        let Options { lock_timeout, follows_forks, start } = &self.options;
        let start = start.as_ref().map(|pairs| PyDict::from_sequence(&pairs.into_pyobject(py)?));
        let dir = self.connection.backend.data_dir().as_os_str();
        let arguments = (dir, lock_timeout, follows_forks, start.transpose()?, false);
        (py.import("pagepool._native")?.getattr("connect_sharing")?, arguments).into_pyobject(py)
    }

    fn __repr__(&self) -> String {
        format!("<pagepool.Backend of {:?}>", self.connection.backend.data_dir())
    }
}
