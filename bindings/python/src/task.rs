//! Which task a thread is running, so that a batch which `asyncio.to_thread` has left on a thread is
//! not mistaken for that of the thread's next job. Each such job has a context of its own.

use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

thread_local! {
    static CURRENT: Cell<u64> = const { Cell::new(0) };
    /// Zero for the main thread, whose tasks cannot go on while one of them waits.
    static THREAD: u64 = if is_main_thread() { 0 } else { fresh_number() };
}

fn fresh_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

pub fn is_main_thread() -> bool {
    nix::unistd::gettid() == nix::unistd::getpid()
}

/// The task that [`note_current`] last saw on this thread. It needs no GIL.
pub fn current() -> u64 {
    CURRENT.get()
}

pub fn note_current(py: Python<'_>) -> PyResult<()> {
    static VARIABLE: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
    let thread = THREAD.with(|thread| *thread);
    if thread != 0 {
        let make = || {
            py.import("contextvars")?
                .call_method1("ContextVar", ("pagepool task",))
                .map(Bound::unbind)
        };
        let variable = VARIABLE.get_or_try_init(py, make)?.bind(py);
        let (owner, mut task) = variable.call_method1("get", ((0, 0),))?.extract::<(u64, u64)>()?;
        // A context may be a copy of another thread's.
        if owner != thread {
            task = fresh_number();
            variable.call_method1("set", ((thread, task),))?;
        }
        CURRENT.set(task);
    }
    Ok(())
}
