//! One piece of what `relation.stream` gives.

use crate::connection::Connection;
use crate::page::Page;
use pagepool::SharedStream;
use pyo3::prelude::*;
use pyo3::types::PyMemoryView;
use std::sync::Arc;

/// Its blocks are known already, so no Python code runs during a load.
#[pyclass(module = "pagepool")]
pub struct Stream {
    pub connection: Arc<Connection>,
    pub pages: SharedStream<std::vec::IntoIter<u32>>,
}

#[pymethods]
impl Stream {
    fn __iter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    fn __next__<'py>(
        &mut self,
        py: Python<'py>,
    ) -> PyResult<Option<(u32, Bound<'py, PyMemoryView>)>> {
        let next = self.connection.blocking(py, || self.pages.next().transpose())?;
        next.map(|(block, view)| Ok((block, Page::view(py, view)?))).transpose()
    }
}
