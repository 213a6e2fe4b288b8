//! Reading a value straight into the Python object that will hold it.

use crate::calls::call_in;
use pagepool_engine::cache::Sink;
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyTuple};

// As in `_values.py`. Any other flavor is read into `bytes`, for that module to decode.
pub const BYTES: u8 = 0;
const TEXT: u8 = 1;
const ARRAY: u8 = 2;

/// A value up to this size is copied with the GIL held.
const QUICK_COPY: usize = 1 << 20;

/// A value, or `None` for one that this process cannot decode, as after a class was renamed.
pub type Readable<'py> = Option<Bound<'py, PyAny>>;

/// A new `bytes` or `bytearray` that no Python code has seen yet, and that is being filled.
pub struct Room {
    object: Py<PyAny>,
    flavor: u8,
    start: *mut u8,
    length: usize,
    filled: usize,
}

// SAFETY: the pointer is into the object, which only the room's owner knows of.
unsafe impl Send for Room {}

impl Room {
    /// Neither type is tracked by the collector, so no Python code runs here.
    #[inline]
    pub fn new(py: Python<'_>, flavor: u8, length: usize) -> PyResult<Self> {
        let (nothing, size) = (std::ptr::null(), length as ffi::Py_ssize_t);
        // SAFETY: the thread is attached, and each call gives a new object of its type, or an error.
        let (object, start) = unsafe {
            if flavor == ARRAY {
                let made = ffi::PyByteArray_FromStringAndSize(nothing, size);
                (Bound::from_owned_ptr_or_err(py, made)?, ffi::PyByteArray_AsString(made))
            } else {
                let made = ffi::PyBytes_FromStringAndSize(nothing, size);
                (Bound::from_owned_ptr_or_err(py, made)?, ffi::PyBytes_AsString(made))
            }
        };
        Ok(Self { object: object.unbind(), flavor, start: start.cast(), length, filled: 0 })
    }

    #[inline]
    fn push(&mut self, bytes: &[u8]) {
        assert!(bytes.len() <= self.length - self.filled);
        // SAFETY: the object has room, as was just checked.
        unsafe {
            self.start.add(self.filled).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len())
        };
        self.filled += bytes.len();
    }

    #[inline]
    fn into_value(self, py: Python<'_>) -> PyResult<Readable<'_>> {
        assert_eq!(self.filled, self.length);
        let object = self.object.into_bound(py);
        match self.flavor {
            BYTES => Ok(Some(object)),
            TEXT => text(py, object.cast::<PyBytes>()?.as_bytes()).map(Some),
            // It gives a tuple with the value, or an empty one.
            flavor => Ok(call_in(py, "pagepool._values", "decode", (flavor, object))?
                .cast::<PyTuple>()?
                .iter()
                .next()),
        }
    }
}

fn text<'py>(py: Python<'py>, bytes: &[u8]) -> PyResult<Bound<'py, PyAny>> {
    // SAFETY: the thread is attached, and the result is a new reference or an error.
    unsafe {
        let made = ffi::PyUnicode_DecodeUTF8(
            bytes.as_ptr().cast(),
            bytes.len() as _,
            c"surrogatepass".as_ptr(),
        );
        Bound::from_owned_ptr_or_err(py, made)
    }
}

enum Taken<'py> {
    Nothing,
    Room(Room),
    /// Bytes or text that lay in one page, and so needed no room first.
    Whole(PyResult<Bound<'py, PyAny>>),
}

/// A sink for a read that keeps the GIL.
pub struct Attached<'py> {
    py: Python<'py>,
    /// The flavor and the length of the value that was begun.
    pub offered: Option<(u8, usize)>,
    taken: Taken<'py>,
}

impl<'py> Attached<'py> {
    #[inline]
    pub fn new(py: Python<'py>) -> Self {
        Self { py, offered: None, taken: Taken::Nothing }
    }

    /// After a hit.
    #[inline]
    pub fn into_value(self) -> PyResult<Readable<'py>> {
        match self.taken {
            Taken::Room(room) => room.into_value(self.py),
            Taken::Whole(value) => value.map(Some),
            Taken::Nothing => Err(pyo3::exceptions::PyMemoryError::new_err(())),
        }
    }
}

impl Sink for Attached<'_> {
    #[inline]
    fn begin(&mut self, flavor: u8, length: usize) -> bool {
        (self.offered, self.taken) = (Some((flavor, length)), Taken::Nothing);
        length <= QUICK_COPY
    }

    #[inline(always)]
    fn push(&mut self, bytes: &[u8]) {
        if let (Taken::Nothing, Some((flavor, length))) = (&self.taken, self.offered.take()) {
            self.taken = match flavor {
                BYTES if bytes.len() == length => {
                    Taken::Whole(Ok(PyBytes::new(self.py, bytes).into_any()))
                }
                TEXT if bytes.len() == length => Taken::Whole(text(self.py, bytes)),
                _ => Room::new(self.py, flavor, length).map_or(Taken::Nothing, Taken::Room),
            };
        }
        if let Taken::Room(room) = &mut self.taken {
            room.push(bytes);
        }
    }
}

/// A sink for a read without the GIL. It has a room for the value that is expected, and takes any other
/// by way of a vector.
pub struct Detached {
    room: Option<Room>,
    other: Option<(u8, Vec<u8>)>,
}

impl Detached {
    pub fn expecting(py: Python<'_>, value: Option<(u8, usize)>) -> PyResult<Self> {
        let room = value.map(|(flavor, length)| Room::new(py, flavor, length)).transpose()?;
        Ok(Self { room, other: None })
    }

    /// After a hit.
    pub fn into_value(self, py: Python<'_>) -> PyResult<Readable<'_>> {
        match (self.other, self.room) {
            (None, Some(room)) => room.into_value(py),
            (other, _) => {
                let (flavor, bytes) = other.unwrap_or_default();
                let mut room = Room::new(py, flavor, bytes.len())?;
                room.push(&bytes);
                room.into_value(py)
            }
        }
    }
}

impl Sink for Detached {
    fn begin(&mut self, flavor: u8, length: usize) -> bool {
        let room = self.room.as_mut().filter(|room| (room.flavor, room.length) == (flavor, length));
        self.other = match room {
            Some(room) => {
                room.filled = 0;
                None
            }
            None => Some((flavor, Vec::with_capacity(length))),
        };
        true
    }

    fn push(&mut self, bytes: &[u8]) {
        match (&mut self.other, &mut self.room) {
            (Some((_, other)), _) => other.extend_from_slice(bytes),
            (None, room) => room.iter_mut().for_each(|room| room.push(bytes)),
        }
    }
}
