//! Errors, as the exceptions of `pagepool.errors`.

use pagepool::Error;
use pagepool_engine::error::ErrorClass;
use pyo3::prelude::*;

pub fn exception(py: Python<'_>, class: ErrorClass, message: &str) -> PyErr {
    let name = match class {
        ErrorClass::Disconnected => "DisconnectedError",
        ErrorClass::NotFound => "NotFoundError",
        ErrorClass::OutOfRange => "OutOfRangeError",
        ErrorClass::Timeout => "LockTimeoutError",
        ErrorClass::Exhausted => "ExhaustedError",
        ErrorClass::Usage => "UsageError",
        ErrorClass::Storage => "StorageError",
        ErrorClass::NotDurable => "NotDurableError",
        ErrorClass::Loader | ErrorClass::Other => "Error",
    };
    let made =
        py.import("pagepool.errors").and_then(|errors| errors.call_method1(name, (message,)));
    made.map_or_else(|error| error, PyErr::from_value)
}

/// Whether it may come of a daemon that could not be reached or started.
#[cold]
pub fn is_of_connection(py: Python<'_>, error: &PyErr) -> bool {
    let class = |name| py.import("pagepool.errors")?.getattr(name);
    let is_of = |name| class(name).is_ok_and(|class| error.get_type(py).is(class));
    ["Error", "DisconnectedError", "StorageError"].into_iter().any(is_of)
}

pub fn usage(py: Python<'_>, message: &str) -> PyErr {
    exception(py, ErrorClass::Usage, message)
}

/// What a loader raised reaches its caller as it is.
pub fn translate(py: Python<'_>, error: Error) -> PyErr {
    if let Error::LoaderFailed { source, .. } = &error
        && let Some(raised) = source.downcast_ref::<PyErr>()
    {
        return raised.clone_ref(py);
    }
    exception(py, ErrorClass::from(&error), &error.to_string())
}

/// A block number, count or offset.
pub fn natural<T: TryFrom<i64>>(py: Python<'_>, what: &str, number: i64) -> PyResult<T> {
    let refuse =
        |_| exception(py, ErrorClass::OutOfRange, &format!("{what} {number} is out of range"));
    number.try_into().map_err(refuse)
}
