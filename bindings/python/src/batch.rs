//! `pagepool.Batch`. A slice of a `memoryview` can outlive its batch, so Python never gets the frame
//! to write to. It gets a copy, which the commit applies.

use crate::buffer::Buffer;
use crate::connection::{Connection, Unfinished};
use crate::errors::{natural, translate, usage};
use crate::relation::Relation;
use pagepool::SharedBatch;
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyBytes, PyMemoryView};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard, TryLockError};

const ENDED: &str = "the batch has ended; begin another";

struct Copy {
    /// The address of the frame, which the batch has latched and saved for the copy's length.
    frame: usize,
    /// It keeps the copy from being resized.
    view: Py<PyMemoryView>,
}

/// Counts a batch as open until it is dropped.
struct Counted(Arc<Connection>);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.open_batches.fetch_sub(1, SeqCst);
    }
}

struct Open {
    batch: SharedBatch,
    copies: Vec<Copy>,
    /// Released at the end, so that a write that comes too late is an error.
    lent: Vec<Py<PyMemoryView>>,
    _counted: Counted,
}

impl Open {
    fn copy_of<'py>(&self, py: Python<'py>, frame: usize) -> Option<Bound<'py, PyMemoryView>> {
        let copy = self.copies.iter().find(|copy| copy.frame == frame)?;
        Some(copy.view.bind(py).clone())
    }
}

struct State {
    /// `None` from the commit or rollback on. It is locked for the length of a call, and never waited for.
    open: Mutex<Option<Open>>,
    was_abandoned: AtomicBool,
}

impl State {
    fn lock(&self, py: Python<'_>) -> PyResult<MutexGuard<'_, Option<Open>>> {
        match self.open.try_lock() {
            Ok(open) => Ok(open),
            Err(TryLockError::Poisoned(open)) => Ok(open.into_inner()),
            Err(TryLockError::WouldBlock) => Err(usage(py, "the batch is in a call already")),
        }
    }

    /// The batch is rolled back when the result is dropped.
    fn end(&self, py: Python<'_>) -> PyResult<Option<Open>> {
        let open = self.lock(py)?.take();
        // One that is exported further cannot be released, and is harmless.
        open.iter()
            .flat_map(|open| &open.lent)
            .for_each(|view| _ = view.call_method0(py, "release"));
        Ok(open)
    }
}

impl Unfinished for State {
    fn abandon(&self, py: Python<'_>) {
        // Its views stay, so that its thread learns of this from a call, where an exit can hold it.
        drop(
            self.lock(py)
                .map(|mut open| open.take().inspect(|_| self.was_abandoned.store(true, SeqCst))),
        );
    }
}

/// A change to one or more pages that others see whole or not at all.
///
/// Each page is latched exclusively from its first use to the end. As a context manager it commits on
/// exit, and rolls back on an exception.
#[pyclass(frozen, module = "pagepool")]
pub struct Batch {
    connection: Arc<Connection>,
    state: Arc<State>,
    is_durable: bool,
}

impl Batch {
    pub fn begin(py: Python<'_>, connection: &Arc<Connection>, is_durable: bool) -> PyResult<Self> {
        connection.open_batches.fetch_add(1, SeqCst);
        let _counted = Counted(connection.clone());
        let batch = connection.blocking(py, || connection.backend.batch())?;
        let open = Open { batch, copies: Vec::new(), lent: Vec::new(), _counted };
        let state = Arc::new(State { open: Mutex::new(Some(open)), was_abandoned: false.into() });
        connection.add_batch(Arc::<State>::downgrade(&state));
        Ok(Self { connection: connection.clone(), state, is_durable })
    }

    fn with<T>(&self, py: Python<'_>, work: impl FnOnce(&mut Open) -> PyResult<T>) -> PyResult<T> {
        let mut open = self.state.lock(py)?;
        let outcome = work(open.as_mut().ok_or_else(|| self.ended(py))?);
        drop(open);
        if self.connection.is_abandoned() {
            self.state.abandon(py);
        }
        outcome.inspect_err(|_| py.detach(|| self.connection.outlast_exit()))
    }

    fn ended(&self, py: Python<'_>) -> PyErr {
        if !self.state.was_abandoned.load(SeqCst) {
            return usage(py, ENDED);
        }
        py.detach(|| self.connection.outlast_exit());
        translate(py, pagepool::Error::Stopped)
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
        let relation = &relation.shared;
        self.with(py, |open| {
            let frame =
                self.connection.latching(py, || open.batch.read(relation, block))?.as_ptr().addr();
            let copy = match open.copy_of(py, frame) {
                Some(copy) => copy,
                None => {
                    let frame =
                        open.batch.write(relation, block).map_err(|error| translate(py, error))?;
                    let view = PyMemoryView::from(&PyByteArray::new(py, frame))?;
                    open.copies.push(Copy {
                        frame: frame.as_mut_ptr().expose_provenance(),
                        view: view.clone().unbind(),
                    });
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
        let (py, data, size) = (
            data.py(),
            Buffer::readable(data)?.bytes().to_vec(),
            relation.shared.page_size() as u64,
        );
        let offset: u64 = natural(py, "offset", offset)?;
        let relation = &relation.shared;
        self.with(py, |open| {
            self.connection.latching(py, || open.batch.write_at(relation, offset, &data))?;
            let (mut at, mut rest) = (offset, &data[..]);
            while !rest.is_empty() {
                let (piece, later) = rest.split_at(rest.len().min((size - at % size) as usize));
                let frame = open
                    .batch
                    .read(relation, (at / size) as u32)
                    .map_err(|error| translate(py, error))?
                    .as_ptr()
                    .addr();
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
        let relation = &relation.shared;
        self.with(py, |open| {
            let frame = self.connection.latching(py, || open.batch.read(relation, block))?;
            let (address, mut page) = (frame.as_ptr().addr(), frame.to_vec());
            if let Some(copy) = open.copy_of(py, address) {
                let copy = Buffer::readable(&copy)?;
                page[..copy.bytes().len()].copy_from_slice(copy.bytes());
            }
            Ok(PyBytes::new(py, &page))
        })
    }

    /// Makes the changes visible.
    fn commit(&self, py: Python<'_>) -> PyResult<()> {
        let open = self.state.end(py)?.ok_or_else(|| self.ended(py))?;
        for copy in &open.copies {
            let bytes = Buffer::readable(copy.view.bind(py))?;
            let (bytes, frame) =
                (bytes.bytes(), std::ptr::with_exposed_provenance_mut::<u8>(copy.frame));
            // SAFETY: the batch still has the latch, and these bytes are in its undo log.
            unsafe { frame.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        }
        let commit =
            if self.is_durable { SharedBatch::commit_durable } else { SharedBatch::commit };
        self.connection.blocking(py, || commit(open.batch))
    }

    /// Undoes the changes, unless the batch has ended.
    fn rollback(&self, py: Python<'_>) -> PyResult<()> {
        self.state.end(py).map(drop)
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
        let py = kind.py();
        let has_ended = self.state.lock(py)?.is_none() && !self.state.was_abandoned.load(SeqCst);
        if kind.is_none() && !has_ended { self.commit(py) } else { self.rollback(py) }
    }
}
