//! What a read view is a view of.
//!
//! The latch lasts as long as this object, not as long as its exports: `numpy.ndarray(buffer=...)`
//! releases its export at once and keeps only a reference to the exporter.

use pagepool::View;
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::PyMemoryView;
use std::ffi::c_int;

/// A share latch on a page.
#[pyclass(frozen, module = "pagepool")]
pub struct Page(View);

impl Page {
    pub fn view(py: Python<'_>, view: View) -> PyResult<Bound<'_, PyMemoryView>> {
        PyMemoryView::from(Bound::new(py, Self(view))?.as_any())
    }
}

#[pymethods]
impl Page {
    unsafe fn __getbuffer__(
        this: Bound<'_, Self>,
        view: *mut ffi::Py_buffer,
        flags: c_int,
    ) -> PyResult<()> {
        let (bytes, size) = (this.get().0.as_ptr().cast_mut().cast(), this.get().0.len());
        // SAFETY: Python gives room for a view, which is read-only and takes a reference to the latch.
        match unsafe { ffi::PyBuffer_FillInfo(view, this.as_ptr(), bytes, size as _, 1, flags) } {
            0 => Ok(()),
            _ => Err(PyErr::fetch(this.py())),
        }
    }
}
