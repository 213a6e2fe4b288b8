//! `pagepool.Relation`.

use crate::backend::Backend;
use crate::buffer::Buffer;
use crate::calls::call_in;
use crate::connection::{ClosedWithoutGil, Connection};
use crate::errors::natural;
use crate::page::Page;
use crate::stream::Stream;
use pagepool::{SharedBackend, SharedRelation};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyMemoryView, PyTuple};
use pyo3::{PyTraverseError, PyVisit};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// A copy of up to this many bytes is made without releasing the GIL, if the pages are resident.
const QUICK_COPY: usize = 64 << 10;

/// A file of pages, or the pages of a loader. Any thread may use it, and it can be pickled.
#[pyclass(frozen, module = "pagepool")]
pub struct Relation {
    pub connection: Arc<Connection>,
    pub shared: ClosedWithoutGil<SharedRelation>,
    /// The call that opens it again, for `pickle`.
    again: Py<PyTuple>,
    /// Whether that call takes its name, which a rename may have changed.
    is_named: bool,
    /// Its loader. The pool only borrows it, so that the collector can free a cycle through it.
    pub load: Option<Arc<Py<PyAny>>>,
    /// Whether it can be changed.
    #[pyo3(get)]
    writable: bool,
}

impl Relation {
    pub fn open(
        backend: &Bound<'_, Backend>,
        (method, arguments): (&str, Bound<'_, PyTuple>),
        writable: bool,
        open: impl FnOnce(&SharedBackend) -> pagepool::Result<SharedRelation> + Send,
    ) -> PyResult<Self> {
        let (py, connection) = (backend.py(), backend.get().connection.clone());
        let shared = ClosedWithoutGil::from(backend.get().blocking(py, open)?);
        backend.get().page_size.store(shared.page_size(), Relaxed);
        let again = (backend.getattr(method)?, arguments).into_pyobject(py)?.unbind();
        Ok(Self { connection, shared, again, is_named: method == "open", load: None, writable })
    }

    fn blocking<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&SharedRelation) -> pagepool::Result<T> + Send,
    ) -> PyResult<T> {
        self.connection.blocking(py, || work(&self.shared))
    }

    fn copy(&self, py: Python<'_>, offset: u64, room: &mut [u8]) -> PyResult<usize> {
        if room.len() <= QUICK_COPY && self.shared.copy_if_resident(offset, room) {
            return Ok(room.len());
        }
        self.blocking(py, |relation| relation.read_at(offset, room))
    }
}

fn blocks(py: Python<'_>, start: i64, stop: Option<i64>) -> PyResult<Range<u32>> {
    let clamped = |block: i64| natural(py, "block", block.min(u32::MAX.into()));
    Ok(clamped(start)?..clamped(stop.unwrap_or(i64::MAX))?)
}

fn block_list(blocks: &Bound<'_, PyAny>) -> PyResult<Vec<u32>> {
    let numbers: Vec<i64> = call_in(blocks.py(), "builtins", "list", (blocks,))?.extract()?;
    numbers.into_iter().map(|block| natural(blocks.py(), "block", block)).collect()
}

#[pymethods]
impl Relation {
    /// Whether it survives power cuts.
    #[getter]
    fn logged(&self, py: Python<'_>) -> PyResult<bool> {
        Ok(self.blocking(py, SharedRelation::logging)? != pagepool::Logging::Unlogged)
    }

    /// Whether its pages have checksums.
    #[getter]
    fn checksums(&self, py: Python<'_>) -> PyResult<bool> {
        Ok(self.blocking(py, SharedRelation::logging)? == pagepool::Logging::Checksummed)
    }

    /// The name or path that it was opened by.
    #[getter]
    fn name(&self) -> &str {
        self.shared.name()
    }

    /// Bytes in a page.
    #[getter]
    fn page_size(&self) -> usize {
        self.shared.page_size()
    }

    /// Its length in bytes.
    #[getter]
    fn size(&self, py: Python<'_>) -> PyResult<u64> {
        self.blocking(py, SharedRelation::len)
    }

    /// How many pages it has, a partial last one included.
    #[getter(blocks)]
    fn block_count(&self, py: Python<'_>) -> PyResult<u32> {
        self.blocking(py, SharedRelation::blocks)
    }

    /// A read-only view of a page's frame, with no copy.
    ///
    /// Writers of the page wait until the view is released, and every slice or array made from it.
    fn read<'py>(&self, py: Python<'py>, block: i64) -> PyResult<Bound<'py, PyMemoryView>> {
        let block = natural(py, "block", block)?;
        let slowly = || self.blocking(py, |relation| relation.read(block));
        Page::view(py, self.shared.read_if_resident(block).map_or_else(slowly, Ok)?)
    }

    /// A copy of up to `size` bytes from `offset` on: fewer only at the end.
    fn read_at<'py>(
        &self,
        py: Python<'py>,
        offset: i64,
        size: i64,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let (offset, size): (u64, u64) =
            (natural(py, "offset", offset)?, natural(py, "size", size)?);
        let there =
            if size <= QUICK_COPY as u64 { size } else { self.size(py)?.saturating_sub(offset) };
        let (size, mut done) = (size.min(there) as usize, 0);
        let bytes = PyBytes::new_with(py, size, |room| {
            self.copy(py, offset, room).map(|copied| done = copied)
        })?;
        Ok(if done == size { bytes } else { PyBytes::new(py, &bytes.as_bytes()[..done]) })
    }

    /// Copies bytes from `offset` on into `buffer`, and says how many.
    fn read_into(&self, offset: i64, buffer: &Bound<'_, PyAny>) -> PyResult<usize> {
        let (py, mut buffer) = (buffer.py(), Buffer::writable(buffer)?);
        self.copy(py, natural(py, "offset", offset)?, buffer.bytes_mut())
    }

    /// Writes at `offset`, growing the relation if need be. Each page is committed on its own.
    fn write_at(&self, offset: i64, data: &Bound<'_, PyAny>) -> PyResult<()> {
        let (py, data) = (data.py(), Buffer::readable(data)?);
        let (offset, bytes) = (natural(py, "offset", offset)?, data.bytes());
        self.blocking(py, |relation| relation.write_at(offset, bytes))
    }

    /// Adds pages of zeros, with their disk space, and gives the number of the first.
    fn extend(&self, py: Python<'_>, pages: i64) -> PyResult<u32> {
        let pages = natural(py, "page count", pages)?;
        self.blocking(py, |relation| relation.extend(pages))
    }

    /// Cuts it down to `blocks` pages, if it has more.
    fn truncate(&self, py: Python<'_>, blocks: i64) -> PyResult<()> {
        let blocks = natural(py, "page count", blocks)?;
        self.blocking(py, |relation| relation.truncate(blocks))
    }

    /// Cuts it down to `size` bytes, or grows it with zeros that take no disk space yet.
    fn resize(&self, py: Python<'_>, size: i64) -> PyResult<()> {
        let size = natural(py, "size", size)?;
        self.blocking(py, |relation| relation.set_len(size))
    }

    /// Writes its dirty pages and syncs its file.
    fn sync(&self, py: Python<'_>) -> PyResult<()> {
        self.blocking(py, SharedRelation::sync)
    }

    /// Loads the blocks from `start` up to `stop`, and says how many were not in the pool.
    #[pyo3(signature = (start=0, stop=None))]
    fn prefetch(&self, py: Python<'_>, start: i64, stop: Option<i64>) -> PyResult<u32> {
        let blocks = blocks(py, start, stop)?;
        self.blocking(py, |relation| relation.prefetch(blocks))
    }

    /// Loads scattered blocks, many at once, and says how many were not in the pool.
    fn prefetch_blocks(&self, blocks: &Bound<'_, PyAny>) -> PyResult<u32> {
        let (py, blocks) = (blocks.py(), block_list(blocks)?);
        self.blocking(py, |relation| relation.prefetch_blocks(blocks))
    }

    /// Yields each of `blocks` with a view of its page, and loads those that are absent many at once.
    fn stream<'py>(
        this: &Bound<'py, Self>,
        blocks: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyAny>> {
        call_in(this.py(), "pagepool._stream", "stream", (this.getattr("_stream")?, blocks))
    }

    fn _stream(&self, blocks: &Bound<'_, PyAny>) -> PyResult<Stream> {
        let pages = self.shared.stream(block_list(blocks)?);
        Ok(Stream { connection: self.connection.clone(), pages })
    }

    /// Discards a loader's blocks from `start` up to `stop`. Views keep the old bytes.
    #[pyo3(signature = (start=0, stop=None))]
    fn invalidate(&self, py: Python<'_>, start: i64, stop: Option<i64>) -> PyResult<()> {
        let blocks = blocks(py, start, stop)?;
        self.blocking(py, |relation| relation.invalidate(blocks))
    }

    /// Drops it from the pool, for everybody. A file in the data directory is deleted.
    fn remove(&self, py: Python<'_>) -> PyResult<()> {
        self.blocking(py, |relation| relation.clone().remove())
    }

    /// A seekable binary file over its bytes, at position 0.
    fn file<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        call_in(this.py(), "pagepool", "RelationFile", (this,))
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&self.again)?;
        visit.call(self.load.as_deref())
    }

    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        let again = self.again.bind(py);
        if !self.is_named {
            return Ok(again.clone());
        }
        (again.get_item(0)?, (self.blocking(py, SharedRelation::current_name)?,)).into_pyobject(py)
    }

    fn __repr__(&self) -> String {
        format!("<pagepool.Relation {:?}>", self.name())
    }
}
