//! `pagepool.Relation`.

use crate::backend::Backend;
use crate::buffer::Buffer;
use crate::connection::Connection;
use crate::errors::natural;
use crate::page::Page;
use crate::seat::Recipe;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyMemoryView, PyTuple};
use pyo3::{PyTraverseError, PyVisit};
use std::ops::Range;
use std::sync::Arc;

/// A file of pages, or the pages of a loader. Any thread may use it, and it can be pickled.
#[pyclass(frozen, module = "pagepool")]
pub struct Relation {
    pub connection: Arc<Connection>,
    pub recipe: Arc<Recipe>,
    /// The call that opens it again, for `pickle`.
    again: Py<PyTuple>,
    /// Its loader. The seats only borrow it, so that the collector can free a cycle through it.
    pub load: Option<Arc<Py<PyAny>>>,
    /// The name or path that it was opened by.
    #[pyo3(get)]
    name: String,
    /// Bytes in a page.
    #[pyo3(get)]
    pub page_size: usize,
    /// Whether it can be changed.
    #[pyo3(get)]
    writable: bool,
    /// Last, so that the recipe is gone when this is dropped.
    _closer: Closer,
}

/// Closes a relation as soon as its object goes, so that other programs may change the file.
struct Closer(Arc<Connection>);

impl Drop for Closer {
    fn drop(&mut self) {
        self.0.close_unused();
    }
}

impl Relation {
    pub fn open(
        backend: &Bound<'_, Backend>,
        (method, arguments): (&str, Bound<'_, PyTuple>),
        writable: bool,
        recipe: impl Fn(&pagepool::Backend) -> pagepool::Result<pagepool::Relation>
        + Send
        + Sync
        + 'static,
    ) -> PyResult<Self> {
        let (py, connection) = (backend.py(), backend.get().connection.clone());
        let recipe = Recipe::new(Box::new(recipe));
        let name = connection
            .seat(py)?
            .with(py, |session| Ok(session.relation(py, &recipe)?.name().to_owned()))?;
        let again = (backend.getattr(method)?, arguments).into_pyobject(py)?.unbind();
        Ok(Self {
            _closer: Closer(connection.clone()),
            connection,
            recipe,
            again,
            load: None,
            name,
            page_size: backend.get().page_size,
            writable,
        })
    }

    fn blocking<T>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&pagepool::Relation) -> pagepool::Result<T>,
    ) -> PyResult<T> {
        self.connection.seat(py)?.with(py, |session| {
            let relation = session.relation(py, &self.recipe)?;
            session.blocking(py, || work(&relation))
        })
    }
}

fn blocks(py: Python<'_>, start: i64, stop: Option<i64>) -> PyResult<Range<u32>> {
    let clamped = |block: i64| natural(py, "block", block.min(u32::MAX.into()));
    Ok(clamped(start)?..clamped(stop.unwrap_or(i64::MAX))?)
}

#[pymethods]
impl Relation {
    /// Its length in bytes.
    #[getter]
    fn size(&self, py: Python<'_>) -> PyResult<u64> {
        self.blocking(py, pagepool::Relation::len)
    }

    /// How many pages it has, a partial last one included.
    #[getter(blocks)]
    fn block_count(&self, py: Python<'_>) -> PyResult<u32> {
        self.blocking(py, pagepool::Relation::blocks)
    }

    /// A read-only view of a page's frame, with no copy.
    ///
    /// Writers of the page wait until the view is released, and every slice or array made from it.
    fn read<'py>(&self, py: Python<'py>, block: i64) -> PyResult<Bound<'py, PyMemoryView>> {
        let (block, seat) = (natural(py, "block", block)?, self.connection.seat(py)?);
        seat.with(py, |session| {
            let relation = session.relation(py, &self.recipe)?;
            let guard = match (*relation).as_ref().share_resident(block) {
                Some(guard) => guard,
                None => session.blocking(py, || relation.read(block))?,
            };
            Page::view(py, &seat, session, guard)
        })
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
        let (size, mut done) = (size.min(self.size(py)?.saturating_sub(offset)) as usize, 0);
        let bytes = PyBytes::new_with(py, size, |room| {
            self.blocking(py, |relation| relation.read_at(offset, room)).map(|copied| done = copied)
        })?;
        Ok(if done == size { bytes } else { PyBytes::new(py, &bytes.as_bytes()[..done]) })
    }

    /// Copies bytes from `offset` on into `buffer`, and says how many.
    fn read_into(&self, offset: i64, buffer: &Bound<'_, PyAny>) -> PyResult<usize> {
        let (py, mut buffer) = (buffer.py(), Buffer::writable(buffer)?);
        let (offset, room) = (natural(py, "offset", offset)?, buffer.bytes_mut());
        self.blocking(py, |relation| relation.read_at(offset, room))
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
        self.blocking(py, pagepool::Relation::sync)
    }

    /// Loads the blocks from `start` up to `stop`, and says how many were not in the pool.
    #[pyo3(signature = (start=0, stop=None))]
    fn prefetch(&self, py: Python<'_>, start: i64, stop: Option<i64>) -> PyResult<u32> {
        let blocks = blocks(py, start, stop)?;
        self.blocking(py, |relation| relation.prefetch(blocks))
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
        this.py().import("pagepool")?.call_method1("RelationFile", (this,))
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&self.again)?;
        visit.call(self.load.as_deref())
    }

    fn __reduce__(&self, py: Python<'_>) -> Py<PyTuple> {
        self.again.clone_ref(py)
    }

    fn __repr__(&self) -> String {
        format!("<pagepool.Relation {:?}>", self.name)
    }
}
