//! State that a forked child makes anew, since another thread may have had it locked at the fork.

use super::fork::{Generation, hold_off_forks};
use std::marker::PhantomData;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

/// A value of this process's own. Those of its ancestors are never dropped.
pub struct PerProcess<T>(AtomicPtr<(Generation, T)>, PhantomData<T>);

impl<T> PerProcess<T> {
    /// With no value yet.
    pub const fn new() -> Self {
        Self(AtomicPtr::new(std::ptr::null_mut()), PhantomData)
    }
}

impl<T> Default for PerProcess<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: Send + Sync> PerProcess<T> {
    /// This process's value. `make` gets the inherited one, if there is one.
    #[inline]
    pub fn get_or_make(&self, make: impl Fn(Option<&T>) -> T) -> &T {
        loop {
            let known = self.0.load(Acquire);
            // SAFETY: a value that was published is freed only with `self`.
            match unsafe { known.as_ref() } {
                Some((generation, value)) if generation.is_current() => return value,
                inherited => self.replace(known, make(inherited.map(|(_, value)| value))),
            }
        }
    }

    #[cold]
    fn replace(&self, known: *mut (Generation, T), value: T) {
        // Forks are counted from the first such call on.
        drop(hold_off_forks());
        let made = Box::into_raw(Box::new((Generation::current(), value)));
        if self.0.compare_exchange(known, made, AcqRel, Acquire).is_err() {
            // SAFETY: another thread was first, so this box was never published.
            drop(unsafe { Box::from_raw(made) });
        }
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        let known = *self.0.get_mut();
        // SAFETY: it is null or came from a box, and nothing borrows from it any more.
        unsafe {
            if known.as_ref().is_some_and(|(generation, _)| generation.is_current()) {
                drop(Box::from_raw(known));
            }
        }
    }
}
