//! The threads of a process that wait for a slot, in the order of their coming.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{self, Thread};

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Default)]
pub(super) struct SlotQueue {
    threads: Mutex<VecDeque<Thread>>,
    has_threads: AtomicBool,
}

/// The calling thread's place, until this is dropped.
pub(super) struct Place<'q>(&'q SlotQueue);

impl SlotQueue {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        !self.has_threads.load(SeqCst)
    }

    pub(super) fn join(&self) -> Place<'_> {
        let mut threads = lock(&self.threads);
        threads.push_back(thread::current());
        self.has_threads.store(true, SeqCst);
        Place(self)
    }

    #[inline]
    pub(super) fn wake_first(&self) {
        if !self.is_empty() {
            lock(&self.threads).front().inspect(|first| first.unpark());
        }
    }
}

impl Place<'_> {
    pub(super) fn is_first(&self) -> bool {
        lock(&self.0.threads).front().is_some_and(|first| first.id() == thread::current().id())
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let (mut threads, me) = (lock(&self.0.threads), thread::current().id());
        threads.retain(|thread| thread.id() != me);
        self.0.has_threads.store(!threads.is_empty(), SeqCst);
        threads.front().inspect(|first| first.unpark());
    }
}
