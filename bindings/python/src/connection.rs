//! What a Python backend is: a seat for each thread that uses it, so that threads wait for each
//! other as processes do.

use crate::errors::{exception, translate};
use crate::seat::Seat;
use pagepool_engine::error::ErrorClass;
use pagepool_engine::sys::fork::Generation;
use parking_lot::Mutex;
use pyo3::prelude::*;
use std::cell::RefCell;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

thread_local! {
    /// A thread's seats are given up when it ends.
    static SEATS: RefCell<Vec<(Weak<Connection>, Arc<Seat>)>> = const { RefCell::new(Vec::new()) };
}

pub struct Connection {
    pub dir: PathBuf,
    pub lock_timeout: Option<Duration>,
    pub follows_forks: bool,
    generation: Generation,
    /// `None` once closed. Locked only with the GIL held, so never at a fork.
    seats: Mutex<Option<Vec<Weak<Seat>>>>,
}

impl Connection {
    pub fn new(dir: PathBuf, lock_timeout: Option<Duration>, follows_forks: bool) -> Arc<Self> {
        let (generation, seats) = (Generation::current(), Mutex::new(Some(Vec::new())));
        Arc::new(Self { dir, lock_timeout, follows_forks, generation, seats })
    }

    /// This thread's seat.
    pub fn seat(self: &Arc<Self>, py: Python<'_>) -> PyResult<Arc<Seat>> {
        let found = SEATS.with_borrow(|seats| {
            let mut own = seats.iter().filter(|(owner, _)| owner.as_ptr() == Arc::as_ptr(self));
            own.find(|(_, seat)| seat.generation.is_current()).map(|(_, seat)| seat.clone())
        });
        found.map_or_else(|| self.add_seat(py), Ok)
    }

    #[cold]
    fn add_seat(self: &Arc<Self>, py: Python<'_>) -> PyResult<Arc<Seat>> {
        if !self.follows_forks && !self.generation.is_current() {
            return Err(translate(py, pagepool::Error::Forked));
        }
        let closed = || exception(py, ErrorClass::Disconnected, "the backend is closed");
        if self.seats.lock().is_none() {
            return Err(closed());
        }
        let seat = Seat::connect(py, &self.dir, self.lock_timeout)?;
        let is_listed = self.seats.lock().as_mut().is_some_and(|seats| {
            seats.retain(|seat| seat.strong_count() > 0);
            seats.push(Arc::downgrade(&seat));
            true
        });
        let _dropped_outside_the_borrow = SEATS.with_borrow_mut(|seats| {
            seats.extend(is_listed.then(|| (Arc::downgrade(self), seat.clone())));
            Vec::from_iter(seats.extract_if(.., |(_, seat)| seat.is_closed()))
        });
        if is_listed { Ok(seat) } else { Err(closed()) }
    }

    /// Has every thread close the relations whose Python objects are gone.
    pub fn close_unused(&self) {
        let seats = self.seats.lock().clone();
        seats.iter().flatten().filter_map(Weak::upgrade).for_each(|seat| seat.close_unused());
    }

    pub fn close(&self) {
        let seats = self.seats.lock().take();
        seats.iter().flatten().filter_map(Weak::upgrade).for_each(|seat| seat.close());
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.close();
    }
}
