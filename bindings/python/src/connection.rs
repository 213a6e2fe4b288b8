//! A shared backend, and how Python waits on it: without the GIL, and open to signals.

use crate::errors::translate;
use crate::task;
use pagepool::{ConnectOptions, SharedBackend};
use pyo3::prelude::*;
use std::cell::{Cell, RefCell};
use std::ops::Deref;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

/// How long a thread keeps an error to itself, once the program's exit has stopped the daemon.
const EXIT_GRACE: Duration = Duration::from_secs(1);

/// Locked only with the GIL held, so never at a fork.
static CONNECTIONS: Mutex<Vec<Weak<Connection>>> = Mutex::new(Vec::new());
static IS_EXITING: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// The connection of the call that this thread is in.
    static CALLING: RefCell<Option<Arc<Connection>>> = const { RefCell::new(None) };
    /// What a signal handler raised during that call.
    static INTERRUPTION: RefCell<Option<PyErr>> = const { RefCell::new(None) };
    /// It is in a signal handler already, or in a close, which could not raise what a handler does.
    static DEFERS_SIGNALS: Cell<bool> = const { Cell::new(false) };
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A handle whose close may write the dirty pages of a relation that was opened by path.
pub struct ClosedWithoutGil<T: Send>(Option<T>);

/// If the interpreter ends meanwhile, pyo3 leaves a daemon thread hanging where it would take the GIL
/// again. The close is complete by then, so it holds nothing.
fn close_without_gil(close: impl FnOnce() + Send) {
    let (mut close, outer) = (Some(close), DEFERS_SIGNALS.replace(true));
    let mut run = || close.take().into_iter().for_each(|close| close());
    if Python::try_attach(|py| py.detach(&mut run)).is_none() {
        run();
    }
    DEFERS_SIGNALS.set(outer);
}

impl ClosedWithoutGil<SharedBackend> {
    pub fn close(&self) {
        close_without_gil(|| SharedBackend::close(self));
    }
}

impl<T: Send> From<T> for ClosedWithoutGil<T> {
    fn from(handle: T) -> Self {
        Self(Some(handle))
    }
}

impl<T: Send> Deref for ClosedWithoutGil<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.0.as_ref().expect("only the drop takes the handle")
    }
}

impl<T: Send> Drop for ClosedWithoutGil<T> {
    fn drop(&mut self) {
        close_without_gil(|| self.0 = None);
    }
}

/// Work that would keep the daemon from stopping.
pub trait Unfinished: Send + Sync {
    /// Rolls it back, unless it is in a call.
    fn abandon(&self, py: Python<'_>);
}

pub struct Connection {
    pub backend: ClosedWithoutGil<SharedBackend>,
    pub open_batches: AtomicUsize,
    /// Locked only with the GIL held.
    batches: Mutex<Vec<Weak<dyn Unfinished>>>,
    /// The program is stopping its daemon, and waits for none of its own threads.
    is_abandoned: AtomicBool,
}

fn is_interrupted() -> bool {
    let is_raised = || INTERRUPTION.with_borrow(Option::is_some);
    if task::is_main_thread() && !is_raised() && !DEFERS_SIGNALS.replace(true) {
        let raised = Python::try_attach(|py| py.check_signals().err()).flatten();
        DEFERS_SIGNALS.set(false);
        INTERRUPTION.set(raised);
    }
    is_raised()
        || CALLING.with_borrow(|calling| calling.as_ref().is_some_and(|it| it.is_abandoned()))
}

fn finish<T>(py: Python<'_>, result: pagepool::Result<T>) -> PyResult<T> {
    INTERRUPTION.take().map_or_else(|| result.map_err(|error| translate(py, error)), Err)
}

impl Connection {
    pub fn open(py: Python<'_>, options: ConnectOptions, dir: &Path) -> PyResult<Arc<Self>> {
        let options = options.interrupt_when(is_interrupted).task_id(task::current);
        let connection = Arc::new(Self {
            backend: finish(py, py.detach(|| options.connect(dir)))?.into(),
            open_batches: 0.into(),
            batches: Mutex::default(),
            is_abandoned: false.into(),
        });
        let mut connections = lock(&CONNECTIONS);
        connections.retain(|known| known.strong_count() > 0);
        connections.push(Arc::downgrade(&connection));
        Ok(connection)
    }

    /// Runs a call that may wait or do I/O, with the GIL released.
    pub fn blocking<T: Send>(
        self: &Arc<Self>,
        py: Python<'_>,
        work: impl FnOnce() -> pagepool::Result<T> + Send,
    ) -> PyResult<T> {
        self.latching(py, || work().inspect_err(|_| self.outlast_exit()))
    }

    /// The same for a call of a batch, which has to be rolled back before it can outlast an exit.
    pub fn latching<T: Send>(
        self: &Arc<Self>,
        py: Python<'_>,
        work: impl FnOnce() -> pagepool::Result<T> + Send,
    ) -> PyResult<T> {
        if self.open_batches.load(SeqCst) > 0 {
            task::note_current(py)?;
        }
        let outer = CALLING.replace(Some(self.clone()));
        let result = py.detach(work);
        CALLING.set(outer);
        finish(py, result)
    }

    /// A daemon thread that prints a traceback while the interpreter ends can abort the process.
    pub fn outlast_exit(&self) {
        if IS_EXITING.load(SeqCst) && !task::is_main_thread() {
            while self.is_abandoned() {
                std::thread::sleep(Duration::from_millis(10));
            }
            std::thread::sleep(EXIT_GRACE);
        }
    }

    pub fn add_batch(&self, batch: Weak<dyn Unfinished>) {
        let mut batches = lock(&self.batches);
        batches.retain(|known| known.strong_count() > 0);
        batches.push(batch);
    }

    pub fn is_abandoned(&self) -> bool {
        self.is_abandoned.load(SeqCst)
    }
}

/// Runs `stop`, and meanwhile ends this process's batches and waits in `dir`, which it would wait for.
pub fn abandoning<T>(py: Python<'_>, dir: &Path, is_exiting: bool, stop: impl FnOnce() -> T) -> T {
    IS_EXITING.fetch_or(is_exiting, SeqCst);
    let mut connections = Vec::from_iter(lock(&CONNECTIONS).iter().filter_map(Weak::upgrade));
    connections.retain(|it| it.backend.data_dir().canonicalize().ok() == dir.canonicalize().ok());
    for connection in &connections {
        connection.is_abandoned.store(true, SeqCst);
        let batches = Vec::from_iter(lock(&connection.batches).iter().filter_map(Weak::upgrade));
        batches.iter().for_each(|batch| batch.abandon(py));
    }
    let outcome = stop();
    connections.iter().for_each(|connection| connection.is_abandoned.store(false, SeqCst));
    outcome
}
