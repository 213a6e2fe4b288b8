//! One session, in a form that any thread can use in its turn.

use super::queue::SlotQueue;
use super::sync::{AtomicBool, AtomicU64, AtomicUsize, Mutex, lock, this_thread};
use crate::session::Session;
use crate::sys::fork::Generation;
use pagepool_shmem::SlotId;
use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::time::Instant;

const NOBODY: u64 = 0;

/// What a piece of work needs of a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// Anything but the two below.
    Call,
    /// It makes batches of its own, and ends them before it returns.
    Change,
    /// It begins a batch that outlasts it.
    Batch,
}

/// What keeps a desk in use between calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holding {
    /// A share latch or a pin.
    View,
    /// The open batch.
    Batch,
}

/// What the desks of one process share.
#[derive(Default)]
pub(super) struct Room {
    pub(super) open_desks: AtomicUsize,
    /// How many stay open however idle they are.
    pub(super) kept_desks: AtomicUsize,
    /// When the last desk was closed because another process wanted its slot.
    pub(super) gave_way_at: Mutex<Option<Instant>>,
    pub(super) queue: SlotQueue,
}

impl Room {
    #[inline]
    pub(super) fn has_spare_desk(&self) -> bool {
        self.open_desks.load(SeqCst) > self.kept_desks.load(Relaxed)
    }
}

/// What other threads have left for the one that is at a desk.
#[derive(Default)]
struct Chores {
    to_release: Vec<(Box<dyn Any>, Holding)>,
    /// By the number of their recipe, or `None` for all.
    to_close: Vec<Option<u64>>,
}

/// For the thread that has entered the desk, and no other.
struct Inside {
    depth: Cell<u32>,
    /// The thread is in the middle of a wait, where the session may release guards and no more.
    is_waiting: Cell<bool>,
    /// It has given up a wait to let the batch's user in.
    has_yielded: Cell<bool>,
    views: Cell<usize>,
    /// By the number of their recipe.
    opened: RefCell<BTreeMap<u64, Rc<dyn Any>>>,
    session: RefCell<Option<Rc<Session>>>,
}

#[repr(align(128))]
pub(super) struct Desk {
    /// The thread that has entered it.
    user: AtomicU64,
    /// The thread whose views it has. These three change only inside.
    viewer: AtomicU64,
    /// The thread that used its batch last, and the task on that thread.
    batcher: AtomicU64,
    batch_task: AtomicU64,
    /// It takes no new work, and gives up its slot when the old has ended.
    is_closed: AtomicBool,
    was_used: AtomicBool,
    /// A thread is waiting to come in and use the batch.
    pub(super) is_wanted_for_batch: AtomicBool,
    has_chores: AtomicBool,
    chores: Mutex<Chores>,
    inside: Inside,
    room: Arc<Room>,
    pub(super) slot: SlotId,
    pub(super) generation: Generation,
}

// SAFETY: `inside` and the chores, whose counts are not atomic, are touched only during a `Visit`, and
// `user` admits one thread to that at a time. `tests/lending_model` checks that in every order.
unsafe impl Send for Desk {}
// SAFETY: as above.
unsafe impl Sync for Desk {}

/// A thread's turn at a desk. A thread may enter again, as it does from a loader.
pub struct Visit {
    pub(super) desk: Arc<Desk>,
    _stays_on_its_thread: PhantomData<*const ()>,
}

impl Desk {
    /// Makes a desk, which the calling thread has entered.
    pub(super) fn open(session: Session, room: &Arc<Room>) -> Visit {
        room.open_desks.fetch_add(1, SeqCst);
        let desk = Self {
            user: this_thread().into(),
            viewer: NOBODY.into(),
            batcher: NOBODY.into(),
            batch_task: 0.into(),
            is_closed: false.into(),
            was_used: true.into(),
            is_wanted_for_batch: false.into(),
            has_chores: false.into(),
            chores: Mutex::default(),
            room: room.clone(),
            slot: session.slot.id(),
            generation: Generation::current(),
            inside: Inside {
                depth: 1.into(),
                is_waiting: false.into(),
                has_yielded: false.into(),
                views: 0.into(),
                opened: RefCell::default(),
                session: Some(Rc::new(session)).into(),
            },
        };
        Visit { desk: Arc::new(desk), _stays_on_its_thread: PhantomData }
    }

    /// `None` if another thread is inside.
    #[inline]
    pub(super) fn try_enter(self: &Arc<Self>) -> Option<Visit> {
        let me = this_thread();
        // Pairs with the store in `Visit::drop`.
        self.user
            .compare_exchange(NOBODY, me, SeqCst, Acquire)
            .map_or_else(|user| user == me, |_| true)
            .then(|| {
                self.inside.depth.set(self.inside.depth.get() + 1);
                Visit { desk: self.clone(), _stays_on_its_thread: PhantomData }
            })
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    /// Whether it has neither views nor a batch. Outside, this is only a hint.
    pub(super) fn holds_nothing(&self) -> bool {
        self.viewer.load(Relaxed) == NOBODY && !self.has_batch()
    }

    pub(super) fn has_batch(&self) -> bool {
        self.batcher.load(Relaxed) != NOBODY
    }

    /// Whether the calling thread is inside, or has its views here.
    pub(super) fn is_own(&self) -> bool {
        [&self.user, &self.viewer].iter().any(|thread| thread.load(Relaxed) == this_thread())
    }

    /// Whether the calling thread, in `task`, was the last to use the batch.
    pub(super) fn has_own_batch(&self, task: u64) -> bool {
        self.batcher.load(Relaxed) == this_thread() && self.batch_task.load(Relaxed) == task
    }

    /// Whether nothing here can be released until the calling thread goes on.
    pub(super) fn depends_on_caller(&self, task: u64) -> bool {
        [NOBODY, this_thread()].contains(&self.user.load(Relaxed))
            && (self.is_own() || self.has_own_batch(task))
    }

    /// Has it give up its slot: now, or when its work has ended.
    pub(super) fn close(self: &Arc<Self>) {
        if !self.is_closed.swap(true, SeqCst) {
            self.room.open_desks.fetch_sub(1, SeqCst);
        }
        self.have_done(|_| {});
    }

    /// Closes what the recipe `number`, or any, has opened here: now, or after the call under way.
    pub(super) fn close_opened(self: &Arc<Self>, number: Option<u64>) {
        self.have_done(|chores| chores.to_close.push(number));
    }

    /// Drops a view or a batch: now, or when the thread that is inside next waits or leaves.
    #[inline]
    pub(super) fn release<V: 'static>(self: &Arc<Self>, value: V, holding: Holding) {
        match self.try_enter() {
            Some(visit) => visit.release(value, holding),
            // A thread that was inside at a fork never leaves.
            None if !self.generation.is_current() => std::mem::forget(value),
            None => self.have_done(|chores| chores.to_release.push((Box::new(value), holding))),
        }
    }

    fn have_done(self: &Arc<Self>, add: impl FnOnce(&mut Chores)) {
        // In a forked child the list may be locked for good.
        if self.generation.is_current() {
            add(&mut lock(&self.chores));
            self.has_chores.store(true, SeqCst);
        }
        drop(self.try_enter());
    }

    /// For the janitor: gives up the slot if it is idle and to spare. With `forgets_use` it does so
    /// only if the desk was not used since the last such call.
    pub(super) fn close_if_idle(self: &Arc<Self>, forgets_use: bool) {
        if !(forgets_use && self.was_used.swap(false, Relaxed)) {
            self.try_enter().filter(Visit::is_idle).inspect(|visit| visit.close_if_spare());
        }
    }
}

impl Visit {
    /// The session. It is there in every visit that a lender gives out.
    #[inline]
    pub fn session(&self) -> Rc<Session> {
        self.desk.inside.session.borrow().clone().expect("a desk in use has its session")
    }

    /// Whether nothing else is going on here.
    #[inline]
    pub(super) fn is_idle(&self) -> bool {
        self.desk.inside.depth.get() == 1 && self.desk.holds_nothing()
    }

    /// Whether this thread was inside already, or has its views here.
    #[inline]
    pub(super) fn is_own(&self) -> bool {
        self.desk.inside.depth.get() > 1 || self.desk.viewer.load(Relaxed) == this_thread()
    }

    /// Whether another thread has its views here.
    pub(super) fn has_others_views(&self) -> bool {
        ![NOBODY, this_thread()].contains(&self.desk.viewer.load(Relaxed))
    }

    /// Whether the session can take a call from this thread. It cannot from a signal handler that
    /// runs during one of its waits.
    #[inline]
    pub(super) fn takes_calls(&self) -> bool {
        !self.desk.inside.is_waiting.get()
    }

    /// Whether the desk takes new work, which it then counts as having been used for.
    #[inline]
    pub(super) fn begin_work(&self) -> bool {
        self.desk.was_used.store(true, Relaxed);
        self.takes_calls() && !self.desk.is_closed()
    }

    pub(super) fn opened(&self) -> &RefCell<BTreeMap<u64, Rc<dyn Any>>> {
        &self.desk.inside.opened
    }

    /// Takes note of a new view, or of a use of the batch by `task`.
    #[inline]
    pub(super) fn hold(&self, holding: Holding, task: u64) {
        let Desk { inside, viewer, batcher, batch_task, .. } = &*self.desk;
        if holding == Holding::Batch {
            batcher.store(this_thread(), Relaxed);
            batch_task.store(task, Relaxed);
        } else {
            inside.views.set(inside.views.get() + 1);
            viewer.store(this_thread(), Relaxed);
        }
    }

    #[inline]
    fn release<V>(&self, value: V, holding: Holding) {
        drop(value);
        let Desk { inside, viewer, batcher, .. } = &*self.desk;
        if holding == Holding::Batch {
            batcher.store(NOBODY, Relaxed);
        } else if inside.views.replace(inside.views.get() - 1) == 1 {
            viewer.store(NOBODY, Relaxed);
        }
    }

    /// For a long wait: whether to give it up. What is waited for may itself be waiting for a view
    /// that another thread has dropped meanwhile, or for the batch that another thread has taken over.
    pub(super) fn while_waiting(&self, is_interrupted: Option<fn() -> bool>) -> bool {
        let was_waiting = self.desk.inside.is_waiting.replace(true);
        self.release_abandoned();
        let gives_up = is_interrupted.is_some_and(|is_interrupted| is_interrupted());
        self.desk.inside.is_waiting.set(was_waiting);
        let yields = !gives_up
            && self.desk.is_wanted_for_batch.load(Relaxed)
            && self.desk.inside.depth.get() == 2;
        self.desk.inside.has_yielded.set(yields);
        gives_up || yields
    }

    /// Whether the last wait was given up for the batch's sake, so that its call should be made again.
    pub(super) fn take_yield(&self) -> bool {
        self.desk.inside.has_yielded.take()
    }

    fn release_abandoned(&self) {
        let abandoned = std::mem::take(&mut lock(&self.desk.chores).to_release);
        abandoned.into_iter().for_each(|(value, holding)| self.release(value, holding));
    }

    fn close_if_spare(&self) {
        let Desk { room, is_closed, .. } = &*self.desk;
        let is_spare = room.open_desks.fetch_update(SeqCst, SeqCst, |open| {
            (open > room.kept_desks.load(Relaxed)).then(|| open - 1)
        });
        if is_spare.is_ok() && is_closed.swap(true, SeqCst) {
            room.open_desks.fetch_add(1, SeqCst);
        }
    }

    /// Whether another process wants a slot, and this one has one to spare.
    #[inline]
    fn is_wanted_elsewhere(&self) -> bool {
        self.desk.inside.session.borrow().as_ref().is_some_and(|session| {
            session.slot.segment().header.is_slot_wanted.load(Relaxed) != 0
                && self.desk.room.has_spare_desk()
                && session.slot.take_request_for_one()
        })
    }

    #[cold]
    fn give_way(&self) {
        self.close_if_spare();
        if self.desk.room.open_desks.load(SeqCst) == 0 {
            *lock(&self.desk.room.gave_way_at) = Some(Instant::now());
        }
    }

    #[cold]
    fn do_chores(&self) {
        self.desk.has_chores.store(false, SeqCst);
        self.release_abandoned();
        let to_close = std::mem::take(&mut lock(&self.desk.chores).to_close);
        for number in to_close {
            let Some(number) = number else { return drop(self.opened().take()) };
            let _closed_outside_the_borrow = self.opened().borrow_mut().remove(&number);
        }
    }

    #[cold]
    fn give_up_slot(&self) {
        drop(self.desk.inside.opened.take());
        drop(self.desk.inside.session.take());
    }
}

impl Drop for Visit {
    #[inline(always)]
    fn drop(&mut self) {
        let (desk, depth) = (&*self.desk, &self.desk.inside.depth);
        if depth.get() > 1 {
            return depth.set(depth.get() - 1);
        }
        let has_chores = || desk.has_chores.load(SeqCst) && desk.generation.is_current();
        if has_chores() {
            self.do_chores();
        }
        let is_idle = self.is_idle();
        if is_idle && self.is_wanted_elsewhere() {
            self.give_way();
        }
        if is_idle && desk.is_closed() {
            self.give_up_slot();
        }
        depth.set(0);
        desk.user.store(NOBODY, SeqCst);
        // Whoever left a chore after the look above has found the desk taken.
        if has_chores() {
            drop(self.desk.try_enter());
        }
        if is_idle && desk.generation.is_current() {
            desk.room.queue.wake_first();
        }
    }
}
