//! The native part of `pagepool.Daemon`.

use crate::errors::exception;
use pagepool_daemon::Error;
use pagepool_engine::error::ErrorClass;
use pyo3::prelude::*;
use std::path::PathBuf;

/// A daemon in a child process.
#[pyclass(frozen, module = "pagepool._native")]
pub struct Daemon(pagepool_daemon::Daemon);

fn translate(py: Python<'_>, error: &Error) -> PyErr {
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
        unsafe { builder.start_unchecked() }.map(Self).map_err(|error| translate(py, &error))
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
}
