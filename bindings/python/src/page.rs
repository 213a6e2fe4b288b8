//! What a read view is a view of.
//!
//! The latch lasts as long as this object, not as long as its exports: `numpy.ndarray(buffer=...)`
//! releases its export at once and keeps only a reference to the exporter.

use crate::seat::{Kept, Seat, Session};
use pagepool::ShareGuard;
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::PyMemoryView;
use std::ffi::c_int;
use std::sync::Arc;

/// A share latch on a page.
#[pyclass(frozen, module = "pagepool")]
pub struct Page {
    address: usize,
    size: usize,
    _latch: Kept<ShareGuard<'static>>,
}

impl Page {
    /// `guard` is of `session`, which is that of `seat`.
    pub fn view<'py>(
        py: Python<'py>,
        seat: &Arc<Seat>,
        session: &Session,
        guard: ShareGuard<'_>,
    ) -> PyResult<Bound<'py, PyMemoryView>> {
        let (address, size) = (guard.as_ptr().expose_provenance(), guard.len());
        // SAFETY: a share guard borrows nothing but its backend, which `Kept` keeps.
        let guard = unsafe { std::mem::transmute::<ShareGuard<'_>, ShareGuard<'static>>(guard) };
        let page = Bound::new(py, Self { address, size, _latch: Kept::new(seat, session, guard) })?;
        PyMemoryView::from(page.as_any())
    }
}

#[pymethods]
impl Page {
    unsafe fn __getbuffer__(
        this: Bound<'_, Self>,
        view: *mut ffi::Py_buffer,
        flags: c_int,
    ) -> PyResult<()> {
        let (bytes, size) =
            (std::ptr::with_exposed_provenance_mut(this.get().address), this.get().size);
        // SAFETY: Python gives room for a view, which is read-only and takes a reference to the latch.
        match unsafe { ffi::PyBuffer_FillInfo(view, this.as_ptr(), bytes, size as _, 1, flags) } {
            0 => Ok(()),
            _ => Err(PyErr::fetch(this.py())),
        }
    }
}
