//! The native part of `pagepool.Daemon`.

use crate::connection::abandoning;
use crate::errors::exception;
use pagepool_daemon::Error;
use pagepool_engine::error::ErrorClass;
use pagepool_engine::sys::fork::Generation;
use pyo3::prelude::*;
use std::path::PathBuf;

/// A daemon in a child process.
#[pyclass(frozen, module = "pagepool._native")]
pub struct Daemon(pagepool_daemon::Daemon, Generation);

pub fn translate(py: Python<'_>, error: &Error) -> PyErr {
    let is_usage = matches!(error, Error::Setting { .. });
    exception(py, if is_usage { ErrorClass::Usage } else { ErrorClass::Other }, &error.to_string())
}

#[pymethods]
impl Daemon {
    #[new]
    fn start(
        py: Python<'_>,
        data_dir: Option<PathBuf>,
        settings: Vec<(String, String)>,
    ) -> PyResult<Self> {
        let builder = data_dir
            .map_or_else(pagepool_daemon::Daemon::temporary, pagepool_daemon::Daemon::builder);
        let builder =
            settings.into_iter().fold(builder, |builder, (name, value)| builder.set(name, value));
        // SAFETY: the daemon has no job and never enters Python. We hold the GIL, under which Python
        // changes the environment, and only the commands, which do not come here, use `tracing`.
        let daemon = unsafe { builder.start_unchecked() }.map_err(|error| translate(py, &error))?;
        Ok(Self(daemon, Generation::current()))
    }

    #[getter]
    fn data_dir(&self) -> PathBuf {
        self.0.data_dir().to_owned()
    }

    #[getter]
    fn pid(&self) -> u32 {
        self.0.pid()
    }

    fn stop(&self, py: Python<'_>) -> PyResult<()> {
        py.detach(|| self.0.stop()).map_err(|error| translate(py, &error))
    }

    /// As `stop`, for a program that is done with the daemon, whatever it has left open.
    fn leave(&self, py: Python<'_>, is_exiting: bool) -> PyResult<()> {
        if !self.1.is_current() {
            return Ok(());
        }
        abandoning(py, self.0.data_dir(), is_exiting, || self.stop(py))
    }
}
