//! Calls to Python code, during which the interpreter may end.
//!
//! Before 3.14, Python then ends a daemon thread with `pthread_exit`. That would unwind through our
//! frames, and abort the process. The thread hangs instead, as it does in later versions.

use pyo3::ffi::PyObject;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

unsafe extern "C-unwind" {
    // Not the name that pyo3 has declared as never unwinding, which the optimizer would merge with this.
    fn PyObject_CallFunction(
        callable: *mut PyObject,
        format: *const std::ffi::c_char,
        ...
    ) -> *mut PyObject;
}

struct HangIfUnwound;

impl Drop for HangIfUnwound {
    fn drop(&mut self) {
        loop {
            std::thread::park();
        }
    }
}

pub fn call<'py, A>(function: &Bound<'py, PyAny>, arguments: A) -> PyResult<Bound<'py, PyAny>>
where
    A: IntoPyObject<'py, Output = Bound<'py, PyTuple>>,
{
    let arguments = arguments.into_pyobject(function.py()).map_err(Into::into)?;
    // SAFETY: the thread is attached, a lone tuple is taken as all the arguments, and the result is a
    // new reference or an error.
    unsafe {
        Bound::from_owned_ptr_or_err(function.py(), guarded(function.as_ptr(), arguments.as_ptr()))
    }
}

/// # Safety
///
/// The thread is attached, and `arguments` is a tuple.
#[inline(never)]
unsafe extern "C-unwind" fn guarded(
    function: *mut PyObject,
    arguments: *mut PyObject,
) -> *mut PyObject {
    let guard = HangIfUnwound;
    // SAFETY: the caller's promise.
    let result = unsafe { PyObject_CallFunction(function, c"O".as_ptr(), arguments) };
    std::mem::forget(guard);
    result
}

/// Calls the function `name` of a module that the package has imported.
pub fn call_in<'py, A>(
    py: Python<'py>,
    module: &str,
    name: &str,
    arguments: A,
) -> PyResult<Bound<'py, PyAny>>
where
    A: IntoPyObject<'py, Output = Bound<'py, PyTuple>>,
{
    call(&py.import(module)?.getattr(name)?, arguments)
}

/// A path argument. `pathlib` converts one in Python code.
pub fn path(object: &Bound<'_, PyAny>) -> PyResult<std::path::PathBuf> {
    call_in(object.py(), "os", "fspath", (object,))?.extract()
}
