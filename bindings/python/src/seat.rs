//! One thread's backend, in a form that other threads can hold and let go of.
//!
//! A backend and all that comes from it share counts that are not atomic, so they are touched only
//! under their seat's lock. The lock is taken and released with the GIL held, and never waited for.
//! It is re-entrant, since a loader runs under it and may use the pool.

use crate::errors::{exception, translate, usage};
use pagepool_engine::error::ErrorClass;
use pagepool_engine::relations::RelationKey;
use pagepool_engine::sys::fork::Generation;
use parking_lot::{Mutex, ReentrantMutex};
use pyo3::prelude::*;
use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::mem::ManuallyDrop;
use std::path::Path;
use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

/// A value that stays with the holder of the lock, although its type has to be `Send`.
struct Confined<T>(T);

// SAFETY: each use in this module either stays on one thread or is under the seat's lock.
unsafe impl<T> Send for Confined<T> {}

impl<T> Confined<T> {
    fn into_inner(self) -> T {
        self.0
    }
}

/// Runs `work` on this thread with the GIL released. It must attach before it touches Python.
fn detached<T>(py: Python<'_>, work: impl FnOnce() -> T) -> T {
    let work = Confined(work);
    py.detach(|| Confined(work.into_inner()())).into_inner()
}

/// How to open one relation in any seat.
pub struct Recipe {
    open: Box<Open>,
    /// The segment and the relation that it first gave, since a name can come to mean another.
    identity: OnceLock<RelationKey>,
}

type Open = dyn Fn(&pagepool::Backend) -> pagepool::Result<pagepool::Relation> + Send + Sync;

impl Recipe {
    pub fn new(open: Box<Open>) -> Arc<Self> {
        Arc::new(Self { open, identity: OnceLock::new() })
    }

    fn follow(&self, backend: &pagepool::Backend) -> pagepool::Result<pagepool::Relation> {
        let relation = (self.open)(backend)?;
        let found = RelationKey::of(relation.as_ref());
        match self.identity.get_or_init(|| found) {
            first if first.matches(&found) => Ok(relation),
            first if first.token == found.token => Err(pagepool::Error::Dropped),
            _ => Err(pagepool::Error::Stopped),
        }
    }
}

type Opened = (Weak<Recipe>, Rc<pagepool::Relation>);

/// What the lock guards.
pub struct Session {
    pub backend: pagepool::Backend,
    /// By the address of the recipe, which the weak reference keeps from being reused.
    relations: RefCell<HashMap<usize, Opened>>,
    /// What a signal handler raised during the current call.
    interruption: RefCell<Option<PyErr>>,
    is_in_signal_handler: Cell<bool>,
}

impl Session {
    /// Runs a call that may wait or do I/O, with the GIL released.
    pub fn blocking<T>(
        &self,
        py: Python<'_>,
        work: impl FnOnce() -> pagepool::Result<T>,
    ) -> PyResult<T> {
        let result = detached(py, work);
        self.interruption.take().map_or_else(|| result.map_err(|error| translate(py, error)), Err)
    }

    pub fn relation(
        &self,
        py: Python<'_>,
        recipe: &Arc<Recipe>,
    ) -> PyResult<Rc<pagepool::Relation>> {
        let key = Arc::as_ptr(recipe).addr();
        if let Some((_, relation)) = self.relations.borrow().get(&key) {
            return Ok(relation.clone());
        }
        let relation = Rc::new(self.blocking(py, || recipe.follow(&self.backend))?);
        self.relations.borrow_mut().insert(key, (Arc::downgrade(recipe), relation.clone()));
        Ok(relation)
    }

    /// Closes the relations whose Python objects are gone.
    fn close_unused(&self) {
        let is_unused = |_: &usize, (recipe, _): &mut Opened| recipe.strong_count() == 0;
        let unused = Vec::from_iter(self.relations.borrow_mut().extract_if(is_unused));
        // Outside the borrow: dropping a loader can run Python code, which may come back here.
        drop(unused);
    }

    fn is_interrupted(&self) -> bool {
        let is_main_thread = nix::unistd::gettid() == nix::unistd::getpid();
        if is_main_thread
            && self.interruption.borrow().is_none()
            && !self.is_in_signal_handler.replace(true)
        {
            let raised = Python::try_attach(|py| py.check_signals().err()).flatten();
            self.is_in_signal_handler.set(false);
            self.interruption.replace(raised);
        }
        self.interruption.borrow().is_some()
    }
}

pub struct Seat {
    session: ReentrantMutex<Confined<RefCell<Option<Rc<Session>>>>>,
    /// What other threads let go of while the seat was in use.
    abandoned: Mutex<Vec<Confined<Box<dyn Any>>>>,
    is_closed: AtomicBool,
    /// A relation that the seat may have open has lost its Python object.
    has_unused: AtomicBool,
    pub generation: Generation,
}

impl Seat {
    pub fn connect(
        py: Python<'_>,
        dir: &Path,
        lock_timeout: Option<Duration>,
    ) -> PyResult<Arc<Self>> {
        let backend =
            detached(py, || pagepool::connect(dir)).map_err(|error| translate(py, error))?;
        backend.set_lock_timeout(lock_timeout);
        Ok(Arc::new_cyclic(|seat: &Weak<Self>| {
            let seat = seat.clone();
            backend
                .as_ref()
                .slot
                .set_interruption(move || seat.upgrade().is_some_and(|seat| seat.while_waiting()));
            let session = Session {
                backend,
                relations: RefCell::default(),
                interruption: RefCell::default(),
                is_in_signal_handler: Cell::new(false),
            };
            Self {
                session: ReentrantMutex::new(Confined(RefCell::new(Some(Rc::new(session))))),
                abandoned: Mutex::default(),
                is_closed: AtomicBool::new(false),
                has_unused: AtomicBool::new(false),
                generation: Generation::current(),
            }
        }))
    }

    /// Nothing that comes from the session may outlive `work`, unless in a [`Kept`].
    pub fn with<T>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&Session) -> PyResult<T>,
    ) -> PyResult<T> {
        if !self.generation.is_current() {
            return Err(translate(py, pagepool::Error::Forked));
        }
        let locked = self
            .session
            .try_lock()
            .ok_or_else(|| usage(py, "another thread is using this batch's backend"))?;
        let session = locked.0.borrow().clone().filter(|_| !self.is_closed());
        let session = session
            .ok_or_else(|| exception(py, ErrorClass::Disconnected, "the backend is closed"))?;
        if session.is_in_signal_handler.get() {
            return Err(usage(py, "a signal handler cannot use a backend that is in a wait"));
        }
        let result = work(&session);
        drop(session);
        self.tidy();
        result
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }

    /// Gives up the slot, once no call is under way and nothing is kept.
    pub fn close(&self) {
        self.is_closed.store(true, Relaxed);
        self.tidy();
    }

    /// Closes the relations whose Python objects are gone: now, or after the call under way.
    pub fn close_unused(&self) {
        if self.generation.is_current() {
            self.has_unused.store(true, Relaxed);
            if !self.session.is_locked() {
                self.tidy();
            }
        }
    }

    fn tidy(&self) {
        if let Some(locked) = self.session.try_lock() {
            self.drop_abandoned();
            if self.has_unused.load(Relaxed) {
                self.has_unused.store(false, Relaxed);
                let session = locked.0.borrow().clone();
                session.inspect(|session| session.close_unused());
            }
            if self.is_closed() {
                drop(locked.0.take());
            }
        }
    }

    /// For the holder of the lock.
    fn drop_abandoned(&self) {
        // In a forked child the list may be locked for good.
        drop(self.abandoned.try_lock().map(|mut list| std::mem::take(&mut *list)));
    }

    /// Whether to stop waiting. What is waited for may itself be waiting for an abandoned page.
    fn while_waiting(&self) -> bool {
        self.session.try_lock().is_some_and(|locked| {
            self.drop_abandoned();
            let session = locked.0.borrow().clone();
            session.is_some_and(|session| session.is_interrupted())
        })
    }
}

/// Something of a seat's that a Python object keeps, and any thread may drop.
pub struct Kept<T: 'static> {
    seat: Arc<Seat>,
    /// The backend comes second, so that it outlives what borrows from it.
    value: ManuallyDrop<(T, pagepool::Backend)>,
}

// SAFETY: the value is used and dropped only under the seat's lock.
unsafe impl<T> Send for Kept<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for Kept<T> {}

impl<T> Kept<T> {
    /// Call it within [`Seat::with`].
    pub fn new(seat: &Arc<Seat>, session: &Session, value: T) -> Self {
        Self { seat: seat.clone(), value: ManuallyDrop::new((value, session.backend.clone())) }
    }

    pub fn with<R>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&Session, &T) -> PyResult<R>,
    ) -> PyResult<R> {
        self.seat.with(py, |session| work(session, &self.value.0))
    }
}

impl<T> Drop for Kept<T> {
    fn drop(&mut self) {
        // SAFETY: `self` is not used again.
        let value = unsafe { ManuallyDrop::take(&mut self.value) };
        match self.seat.session.try_lock() {
            Some(_locked) => drop(value),
            None if self.seat.generation.is_current() => {
                self.seat.abandoned.lock().push(Confined(Box::new(value)))
            }
            // Its thread did not come through the fork, and may have been at the counts.
            None => std::mem::forget(value),
        }
    }
}
