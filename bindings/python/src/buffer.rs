//! The bytes of any contiguous Python object, whatever its items are.

use pyo3::ffi;
use pyo3::prelude::*;
use std::mem::MaybeUninit;

/// An export, which keeps the object from being resized or freed. Another thread that changes its
/// bytes meanwhile gets what it would from `os.write`.
pub struct Buffer<'py> {
    view: Box<ffi::Py_buffer>,
    _attached: Python<'py>,
}

impl<'py> Buffer<'py> {
    pub fn readable(object: &Bound<'py, PyAny>) -> PyResult<Self> {
        Self::of(object, ffi::PyBUF_SIMPLE)
    }

    pub fn writable(object: &Bound<'py, PyAny>) -> PyResult<Self> {
        Self::of(object, ffi::PyBUF_WRITABLE)
    }

    fn of(object: &Bound<'py, PyAny>, flags: i32) -> PyResult<Self> {
        let mut view = Box::new(MaybeUninit::uninit());
        // SAFETY: the thread is attached, and on success the view is filled in.
        unsafe {
            match ffi::PyObject_GetBuffer(object.as_ptr(), view.as_mut_ptr(), flags) {
                0 => Ok(Self { view: view.assume_init(), _attached: object.py() }),
                _ => Err(PyErr::fetch(object.py())),
            }
        }
    }

    fn span(&self) -> *mut [u8] {
        let start =
            if self.view.len == 0 { std::ptr::dangling_mut() } else { self.view.buf.cast() };
        std::ptr::slice_from_raw_parts_mut(start, self.view.len as usize)
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: a simple export is this many contiguous bytes, until it is released.
        unsafe { &*self.span() }
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        assert_eq!(self.view.readonly, 0);
        // SAFETY: as above, and its exporter permits writing.
        unsafe { &mut *self.span() }
    }
}

impl Drop for Buffer<'_> {
    fn drop(&mut self) {
        // SAFETY: the thread is attached, and the view is released once.
        unsafe { ffi::PyBuffer_Release(&mut *self.view) }
    }
}
