//! `pagepool.Batch`. A slice of a `memoryview` can outlive its batch, so Python never gets the frame
//! to write to. It gets a copy, which the commit applies.

use crate::buffer::Buffer;
use crate::connection::Connection;
use crate::errors::{natural, translate, usage};
use crate::relation::Relation;
use crate::seat::{Kept, Session};
use parking_lot::Mutex;
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyBytes, PyMemoryView};
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

struct Copy {
    /// Latched and saved by the batch.
    frame: *mut [u8],
    /// It keeps the copy from being resized.
    view: Py<PyMemoryView>,
}

struct Open {
    batch: pagepool::Batch<'static>,
    copies: Vec<Copy>,
    /// Released at the end, so that a write that comes too late is an error.
    lent: Vec<Py<PyMemoryView>>,
    /// They stay open until the batch has ended, even if their objects go before.
    relations: Vec<Rc<pagepool::Relation>>,
}

impl Open {
    fn copy_of<'py>(&self, py: Python<'py>, frame: *const u8) -> Option<Bound<'py, PyMemoryView>> {
        let copy = self.copies.iter().find(|copy| std::ptr::addr_eq(copy.frame, frame))?;
        Some(copy.view.bind(py).clone())
    }

    fn take_back_views(&mut self, py: Python<'_>) {
        // One that is exported further cannot be released, and is harmless.
        self.lent.drain(..).for_each(|view| _ = view.call_method0(py, "release"));
    }
}

/// `None` from the commit or rollback on.
type KeptOpen = Kept<RefCell<Option<Open>>>;

/// A change to one or more pages that others see whole or not at all.
///
/// Each page is latched exclusively from its first use to the end. As a context manager it commits on
/// exit, and rolls back on an exception.
#[pyclass(frozen, module = "pagepool")]
pub struct Batch {
    connection: Arc<Connection>,
    open: Mutex<Option<Arc<KeptOpen>>>,
}

const ENDED: &str = "the batch has ended; begin another";

impl Batch {
    pub fn begin(py: Python<'_>, connection: &Arc<Connection>) -> PyResult<Self> {
        let seat = connection.seat(py)?;
        let open = seat.with(py, |session| {
            let batch = session.backend.batch().map_err(|error| translate(py, error))?;
            // SAFETY: a batch borrows nothing but its backend's session, which `Kept` keeps.
            let batch = unsafe {
                std::mem::transmute::<pagepool::Batch<'_>, pagepool::Batch<'static>>(batch)
            };
            let open = Open { batch, copies: Vec::new(), lent: Vec::new(), relations: Vec::new() };
            Ok(Kept::new(&seat, session, RefCell::new(Some(open))))
        })?;
        Ok(Self { connection: connection.clone(), open: Mutex::new(Some(Arc::new(open))) })
    }

    fn with<T>(
        &self,
        py: Python<'_>,
        relation: &Relation,
        work: impl FnOnce(&Session, &mut Open, &pagepool::Relation) -> PyResult<T>,
    ) -> PyResult<T> {
        if !Arc::ptr_eq(&relation.connection, &self.connection) {
            return Err(translate(py, pagepool::Error::WrongBackend));
        }
        let open = self.open.lock().clone();
        open.ok_or_else(|| usage(py, ENDED))?.with(py, |session, open| {
            let relation = session.relation(py, &relation.recipe)?;
            let mut open =
                open.try_borrow_mut().map_err(|_| usage(py, "the batch is in a call already"))?;
            let open = open.as_mut().ok_or_else(|| usage(py, ENDED))?;
            if !open.relations.iter().any(|known| Rc::ptr_eq(known, &relation)) {
                open.relations.push(relation.clone());
            }
            work(session, open, &relation)
        })
    }

    /// Whatever fails, the batch is over, and rolled back unless `finish` has committed it.
    fn end(&self, py: Python<'_>, finish: impl FnOnce(Open) -> PyResult<()>) -> PyResult<()> {
        let open = self.open.lock().take();
        open.ok_or_else(|| usage(py, ENDED))?.with(py, |_, open| {
            let open = open.try_borrow_mut().ok().and_then(|mut open| open.take());
            let mut open = open.ok_or_else(|| usage(py, "the batch is in a call already"))?;
            open.take_back_views(py);
            finish(open)
        })
    }
}

#[pymethods]
impl Batch {
    /// A page to change: a private copy, which the commit applies. It ends where the relation does.
    fn write<'py>(
        &self,
        py: Python<'py>,
        relation: &Relation,
        block: i64,
    ) -> PyResult<Bound<'py, PyMemoryView>> {
        let block = natural(py, "block", block)?;
        self.with(py, relation, |session, open, relation| {
            let frame = session.blocking(py, || open.batch.read(relation, block))?.as_ptr();
            let copy = match open.copy_of(py, frame) {
                Some(copy) => copy,
                None => {
                    let frame =
                        open.batch.write(relation, block).map_err(|error| translate(py, error))?;
                    let view = PyMemoryView::from(&PyByteArray::new(py, frame))?;
                    open.copies.push(Copy { frame, view: view.clone().unbind() });
                    view
                }
            };
            let view = PyMemoryView::from(&copy)?;
            open.lent.push(view.clone().unbind());
            Ok(view)
        })
    }

    /// Writes at a byte offset, across pages if need be, inside the relation.
    fn write_at(&self, relation: &Relation, offset: i64, data: &Bound<'_, PyAny>) -> PyResult<()> {
        // A copy, since the data may be one of the batch's own pages.
        let (py, data, size) =
            (data.py(), Buffer::readable(data)?.bytes().to_vec(), relation.page_size as u64);
        let offset: u64 = natural(py, "offset", offset)?;
        self.with(py, relation, |session, open, relation| {
            session.blocking(py, || open.batch.write_at(relation, offset, &data))?;
            let (mut at, mut rest) = (offset, &data[..]);
            while !rest.is_empty() {
                let (piece, later) = rest.split_at(rest.len().min((size - at % size) as usize));
                let frame = open
                    .batch
                    .read(relation, (at / size) as u32)
                    .map_err(|error| translate(py, error))?
                    .as_ptr();
                if let Some(copy) = open.copy_of(py, frame) {
                    let mut copy = Buffer::writable(&copy)?;
                    copy.bytes_mut()
                        .iter_mut()
                        .skip((at % size) as usize)
                        .zip(piece)
                        .for_each(|(to, from)| *to = *from);
                }
                (at, rest) = (at + piece.len() as u64, later);
            }
            Ok(())
        })
    }

    /// A copy of a page, with the batch's changes so far.
    fn read<'py>(
        &self,
        py: Python<'py>,
        relation: &Relation,
        block: i64,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let block = natural(py, "block", block)?;
        self.with(py, relation, |session, open, relation| {
            let frame = session.blocking(py, || open.batch.read(relation, block))?;
            let (address, mut page) = (frame.as_ptr(), frame.to_vec());
            if let Some(copy) = open.copy_of(py, address) {
                let copy = Buffer::readable(&copy)?;
                page[..copy.bytes().len()].copy_from_slice(copy.bytes());
            }
            Ok(PyBytes::new(py, &page))
        })
    }

    /// Makes the changes visible.
    fn commit(&self, py: Python<'_>) -> PyResult<()> {
        self.end(py, |open| {
            for copy in &open.copies {
                // SAFETY: the batch still has the latch, and these bytes are in its undo log.
                unsafe { &mut *copy.frame }
                    .copy_from_slice(Buffer::readable(copy.view.bind(py))?.bytes());
            }
            open.batch.commit().map_err(|error| translate(py, error))
        })
    }

    /// Undoes the changes, unless the batch has ended.
    fn rollback(&self, py: Python<'_>) {
        // It fails only where dropping the batch does all that can be done.
        let _ = self.end(py, |_| Ok(()));
    }

    fn __enter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    fn __exit__(
        &self,
        kind: &Bound<'_, PyAny>,
        _error: &Bound<'_, PyAny>,
        _traceback: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        if kind.is_none() && self.open.lock().is_some() {
            return self.commit(kind.py());
        }
        self.rollback(kind.py());
        Ok(())
    }
}
