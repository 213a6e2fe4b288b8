//! The desks of one process: finding one for a piece of work, adding one, and giving slots back.

use super::desk::{Desk, Need, Room, Visit};
use super::queue::lock;
use super::terms::{Deadline, Terms};
use crate::cluster::{BackendKind, Cluster};
use crate::error::{Error, Result};
use crate::session::Session;
use crate::slots::{OwnedSlot, no_slot};
use nix::sys::signal::{SigSet, SigmaskHow};
use pagepool_shmem::{Phase, SlotId};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, Weak};
use std::thread::{self, Thread};
use std::time::Duration;

/// How often the first thread in the queue looks for a slot that another process has given up.
const POLL: Duration = Duration::from_millis(1);
/// The others are woken when they become the first, and need only look at the clock.
const NAP: Duration = Duration::from_millis(50);
/// Polls between two looks for slots of the dead, which cost a system call for each slot.
const POLLS_PER_REAPING: u32 = 128;
const JANITOR_TICK: Duration = Duration::from_millis(20);
/// A spare slot is given up after it has been idle for so many ticks, and up to twice as many.
const IDLE_TICKS: u32 = 16;
/// How long a process that has given its last slot away takes none, so that whoever asked gets it.
const ABSTENTION: Duration = Duration::from_millis(20);

#[derive(Default)]
struct List {
    /// The segment of all the desks.
    cluster: Option<Cluster>,
    desks: Vec<Arc<Desk>>,
    janitor: Option<Thread>,
}

pub(super) struct Desks {
    list: Mutex<List>,
    room: Arc<Room>,
    /// Held while the segment is fetched, so that only one thread does.
    connecting: Mutex<()>,
}

impl Drop for Desks {
    fn drop(&mut self) {
        // So that a program which connects for each request does not collect sleeping threads.
        lock(&self.list).janitor.iter().for_each(Thread::unpark);
    }
}

impl Desks {
    pub(super) fn new(terms: &Terms) -> Self {
        let room =
            Room { kept_desks: usize::from(!terms.is_pool_optional).into(), ..Room::default() };
        Self { list: Mutex::default(), room: room.into(), connecting: Mutex::default() }
    }

    /// Whether a desk that the calling thread has entered can take this work at once.
    #[inline]
    pub(super) fn fits(&self, visit: &Visit, need: Need) -> bool {
        let is_free = || visit.is_idle() && self.room.queue.is_empty();
        let fits = match need {
            Need::Call => visit.is_own() || is_free(),
            Need::Change => visit.is_own() && !visit.desk.has_batch() || is_free(),
            Need::Batch => is_free(),
        };
        fits && visit.begin_work()
    }

    pub(super) fn open_ones(&self) -> Vec<Arc<Desk>> {
        let desks = &mut lock(&self.list).desks;
        desks.retain(|desk| !desk.is_closed());
        desks.clone()
    }

    /// The segment, which `connect` fetches if there is none, or if it has been retired.
    pub(super) fn cluster(&self, connect: impl FnOnce() -> Result<Cluster>) -> Result<Cluster> {
        let known = || lock(&self.list).cluster.clone();
        match known() {
            Some(cluster) if cluster.phase() != Phase::Retired => return Ok(cluster),
            retired => retired.iter().for_each(|retired| self.leave(retired)),
        }
        let _connecting = lock(&self.connecting);
        known()
            .map_or_else(|| connect().inspect(|it| lock(&self.list).cluster = Some(it.clone())), Ok)
    }

    /// Lets go of `cluster`, unless another thread has.
    fn leave(&self, cluster: &Cluster) {
        let mut list = lock(&self.list);
        if list.cluster.take_if(|known| known.token() == cluster.token()).is_some() {
            let desks = std::mem::take(&mut list.desks);
            drop(list);
            desks.iter().for_each(Desk::close);
        }
    }

    /// Lets go of the segment, whichever it is.
    pub(super) fn close(&self) {
        let cluster = lock(&self.list).cluster.clone();
        cluster.inspect(|cluster| self.leave(cluster));
    }

    /// For a forked child: closes its copies of the descriptors, as far as that takes no wait.
    pub(super) fn disinherit(&self) {
        let list = self.list.try_lock().map(|mut list| std::mem::take(&mut *list));
        list.iter().flat_map(|list| &list.desks).for_each(Desk::close);
    }

    /// Enters a desk of `cluster` for a piece of work, waiting for one until `deadline`.
    pub(super) fn enter(
        self: &Arc<Self>,
        cluster: &Cluster,
        need: Need,
        terms: &Terms,
        deadline: &mut Deadline,
    ) -> Result<Visit> {
        let desks = self.open_ones();
        let usable = |desk: &Arc<Desk>| desk.try_enter().filter(Visit::begin_work);
        let own =
            desks.iter().filter(|desk| desk.is_own() && (need == Need::Call || !desk.has_batch()));
        for desk in own.clone().filter(|_| need != Need::Batch) {
            // Another thread is inside only to drop something, or for a batch in a shortage.
            let visit = loop {
                match desk.try_enter() {
                    None if desk.is_own() && deadline.pause(POLL) => {}
                    visit => break visit,
                }
            };
            if let Some(visit) = visit.filter(|visit| visit.is_own() && visit.begin_work()) {
                return Ok(visit);
            }
        }
        if self.room.queue.is_empty()
            && let Some(visit) = self.enter_idle_or_new(cluster, terms)?
        {
            return Ok(visit);
        }
        // To wait with a slot in hand could leave every slot waiting for another.
        let task = terms.current_task();
        let has_batch = desks.iter().filter(|desk| need == Need::Call && desk.has_own_batch(task));
        let is_shareable =
            |visit: &Visit| visit.desk.has_own_batch(task) && !visit.has_others_views();
        let in_hand = own
            .filter(|_| need == Need::Batch)
            .filter_map(usable)
            .find(|it| it.is_own() && !it.desk.has_batch());
        if let Some(visit) = in_hand.or_else(|| has_batch.filter_map(usable).find(is_shareable)) {
            return Ok(visit);
        }
        self.wait_in_queue(cluster, terms, deadline)
    }

    fn wait_in_queue(
        self: &Arc<Self>,
        cluster: &Cluster,
        terms: &Terms,
        deadline: &mut Deadline,
    ) -> Result<Visit> {
        let (place, mut polls) = (self.room.queue.join(), 0);
        loop {
            let is_first = place.is_first();
            if is_first {
                if polls % POLLS_PER_REAPING == 1 {
                    cluster.reap_dead();
                }
                if let Some(visit) = self.enter_idle_or_new(cluster, terms)? {
                    return Ok(visit);
                }
                polls += 1;
            }
            if !deadline.pause(if is_first { POLL } else { NAP }) {
                cluster.reap_dead();
                let last_try = self.enter_idle_or_new(cluster, terms)?;
                return last_try.ok_or_else(|| no_slot(cluster, BackendKind::Client));
            }
        }
    }

    /// `None` if every desk is in use and no slot is to be had.
    fn enter_idle_or_new(
        self: &Arc<Self>,
        cluster: &Cluster,
        terms: &Terms,
    ) -> Result<Option<Visit>> {
        let desks = self.open_ones();
        let mut entered =
            desks.iter().filter(|desk| desk.holds_nothing()).filter_map(Desk::try_enter);
        if let Some(visit) = entered.find(|visit| visit.is_idle() && visit.begin_work()) {
            return Ok(Some(visit));
        }
        if lock(&self.room.gave_way_at).is_some_and(|then| then.elapsed() < ABSTENTION) {
            return Ok(None);
        }
        match OwnedSlot::try_attach(cluster, BackendKind::Client) {
            Ok(Some(slot)) => self.add(slot, terms).map(Some),
            Ok(None) if terms.is_pool_optional => Ok(None),
            Ok(None) => {
                OwnedSlot::ask_for_one(cluster);
                Ok(None)
            }
            Err(Error::Stopped) => {
                self.leave(cluster);
                Err(Error::Stopped)
            }
            // The daemon admits no new client, or descriptors are short. A desk will come free.
            Err(_) if desks.iter().any(|desk| !desk.depends_on_caller(terms.current_task())) => {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn add(self: &Arc<Self>, slot: OwnedSlot, terms: &Terms) -> Result<Visit> {
        if terms.is_pool_optional {
            slot.make_impatient();
        }
        if terms.spares_scarce_slot && self.room.open_desks.load(Relaxed) == 0 {
            let clients = slot.segment().geometry.client_slots();
            let is_scarce =
                u32::from(slot.id().0) >= clients.end - clients.len().div_ceil(4) as u32;
            self.room.kept_desks.store((!is_scarce).into(), Relaxed);
        }
        let visit = Desk::open(Session::new(slot.clone()), &self.room);
        let (desk, is_interrupted) = (Arc::downgrade(&visit.desk), terms.is_interrupted);
        slot.set_interruption(move || {
            let visit = desk.upgrade().and_then(|desk| desk.try_enter());
            visit.is_some_and(|visit| visit.while_waiting(is_interrupted))
        });
        let (desks, task) = (Arc::downgrade(self), terms.task);
        slot.set_callers_slots(move |other| {
            desks
                .upgrade()
                .is_some_and(|desks| desks.depends_on_caller(other, task.map_or(0, |task| task())))
        });
        let token = slot.cluster().token();
        drop(slot);

        let mut list = lock(&self.list);
        if list.cluster.as_ref().is_none_or(|cluster| cluster.token() != token) {
            drop(list);
            visit.desk.close();
            return Err(Error::Stopped);
        }
        list.desks.push(visit.desk.clone());
        if self.room.has_spare_desk() && list.janitor.is_none() {
            list.janitor = start_janitor(Arc::downgrade(self));
        }
        Ok(visit)
    }

    fn depends_on_caller(&self, slot: SlotId, task: u64) -> bool {
        let desks = &lock(&self.list).desks;
        desks
            .iter()
            .any(|desk| desk.slot == slot && !desk.is_closed() && desk.depends_on_caller(task))
    }

    /// One round of the janitor. `false` if there is no spare slot left to look after.
    fn sweep(&self, tick: u32) -> bool {
        let Some(cluster) = lock(&self.list).cluster.clone() else { return self.keeps_janitor() };
        if cluster.phase() == Phase::Retired {
            self.leave(&cluster);
        } else if cluster.segment().header.is_slot_wanted.load(Relaxed) != 0 {
            self.open_ones().iter().for_each(|desk| desk.close_if_idle(false));
        } else if tick.is_multiple_of(IDLE_TICKS) {
            self.open_ones().iter().for_each(|desk| desk.close_if_idle(true));
        }
        self.keeps_janitor()
    }

    fn keeps_janitor(&self) -> bool {
        let mut list = lock(&self.list);
        list.janitor.take_if(|_| !self.room.has_spare_desk());
        list.janitor.is_some()
    }
}

/// Starts a thread that gives spare slots back, since a process that has fallen idle makes no call
/// that could. It ends when none is spare. `None` if there is no thread to be had.
fn start_janitor(desks: Weak<Desks>) -> Option<Thread> {
    let work = move || {
        for tick in (0..=u32::MAX).cycle() {
            thread::park_timeout(JANITOR_TICK);
            if !desks.upgrade().is_some_and(|desks| desks.sweep(tick)) {
                return;
            }
        }
    };
    // The thread inherits the mask, so the program's signals go to the program's threads.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK);
    let started = thread::Builder::new().name("pagepool janitor".into()).spawn(work);
    let _ = mask.and_then(|mask| mask.thread_set_mask());
    started.ok().map(|janitor| janitor.thread().clone())
}
