//! The two sides of a load, for `_loading.py`.

use super::{CacheCore, with_attachment};
use pagepool_engine::loads;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use std::time::Duration;

/// The caller's turn to load a key, which ends with its `with` block.
#[pyclass(module = "pagepool._native")]
pub struct CacheLoad {
    pub(super) core: Py<CacheCore>,
    pub(super) key: Vec<u8>,
    pub(super) load: Option<loads::Load>,
}

#[pymethods]
impl CacheLoad {
    /// Stores the value, unless the key was changed meanwhile.
    fn finish(&self, value: &Bound<'_, PyAny>, ttl: Option<f64>) -> PyResult<bool> {
        let Some(load) = &self.load else { return Ok(false) };
        with_attachment(self.core.bind(value.py()), |attachment| {
            attachment.store(value, ttl, |cache, value| cache.finish(&self.key, load, value))
        })
    }

    fn __enter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    #[pyo3(signature = (*_details))]
    fn __exit__(&mut self, _details: &Bound<'_, PyTuple>) {
        self.load = None;
    }
}

/// Somebody else's load of a key.
#[pyclass(module = "pagepool._native")]
pub struct OthersLoad(pub(super) loads::OthersLoad);

#[pymethods]
impl OthersLoad {
    #[classattr]
    const WAITS_IN_VAIN: u32 = loads::WAITS_IN_VAIN;

    /// Its segment and its number, which are the same for all who wait for it.
    #[getter]
    fn identity(&self) -> (u64, u64) {
        self.0.identity()
    }

    fn is_over(&self) -> bool {
        self.0.is_over()
    }

    /// Whether it waits for one of `enclosing`, or with `blocks_thread` for a load of this thread.
    fn waits_for_caller(
        &mut self,
        enclosing: Vec<PyRef<'_, CacheLoad>>,
        blocks_thread: bool,
    ) -> bool {
        self.0.suspect_neighbours();
        self.0.waits_for_caller(
            &Vec::from_iter(enclosing.iter().flat_map(|it| &it.load)),
            blocks_thread,
        )
    }

    /// Sleeps until it is over, for `most` seconds or a few milliseconds, and says whether it is.
    fn wait_a_little(&self, py: Python<'_>, most: f64) -> bool {
        let most = Duration::try_from_secs_f64(most.max(0.0)).unwrap_or(Duration::MAX);
        py.detach(|| self.0.wait_a_little(most))
    }
}
