//! A backend's slot in the segment.

use super::wait::Impatience;
use crate::cluster::{BackendKind, Cluster, LockedSlot};
use crate::error::{Error, Result};
use crate::sys::file_lock::HeldLock;
use crate::sys::slot_view::{Bequest, SlotView};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{
    Descriptor, FrameId, Latches, Phase, PoolCounters, PoolId, Segment, SlotId, UndoLog,
};
use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

/// How long a full slot table is tried again: a killed process keeps its slot until it has exited.
const SLOT_PATIENCE: Duration = Duration::from_millis(500);

/// A slot of this backend's own. Each layer keeps a clone, and the slot is given up with the last.
#[derive(Clone)]
pub struct OwnedSlot {
    view: SlotView,
    tenure: Rc<Tenure>,
}

/// What the clones of an [`OwnedSlot`] share.
struct Tenure {
    _bequest: Bequest,
    locked: LockedSlot,
    cluster: Cluster,
    /// `None` in a local segment.
    _directory_lock: Option<HeldLock>,
    lock_timeout: Cell<Option<Duration>>,
    impatience: OnceCell<Impatience>,
    interruption: OnceCell<Box<dyn Fn() -> bool>>,
    is_callers: OnceCell<Box<dyn Fn(SlotId) -> bool>>,
}

/// Takes the lowest free slot of its class.
fn take_slot(cluster: &Cluster, kind: BackendKind) -> Result<Option<LockedSlot>> {
    let segment = cluster.segment();
    let clients = segment.geometry.client_slots();
    let slots =
        (0..segment.geometry.slots()).filter(|slot| clients.contains(slot) == kind.is_client());
    for slot in slots.filter(|&slot| !segment.slots[slot as usize].is_taken()) {
        let failed = |source| Error::io("lock a slot in", cluster.dir().path(), source);
        if let Some(locked) = cluster.take_slot(SlotId(slot as u16)).map_err(failed)? {
            return Ok(Some(locked));
        }
    }
    Ok(None)
}

/// The error for a backend of this kind that has waited for a slot in vain.
pub(crate) fn no_slot(cluster: &Cluster, kind: BackendKind) -> Error {
    let geometry = cluster.geometry();
    let limit = if kind.is_client() {
        geometry.max_backends
    } else {
        geometry.slots() - geometry.max_backends
    };
    Error::LimitReached { what: "backend slots", limit, setting: "max_backends" }
}

impl OwnedSlot {
    /// Takes a free slot, or one whose backend has died.
    pub(crate) fn attach(cluster: &Cluster, kind: BackendKind) -> Result<Self> {
        let deadline = Instant::now() + SLOT_PATIENCE;
        loop {
            if let Some(slot) = Self::try_attach(cluster, kind)? {
                return Ok(slot);
            }
            if kind.is_client() {
                Self::ask_for_one(cluster);
            }
            if cluster.reap_dead() == 0 {
                if Instant::now() >= deadline {
                    return Err(no_slot(cluster, kind));
                }
                std::thread::sleep(Duration::from_millis(5));
            }
        }
    }

    /// Asks other processes to give up a client's slot that they can spare.
    pub(crate) fn ask_for_one(cluster: &Cluster) {
        cluster.segment().header.is_slot_wanted.store(1, Relaxed);
    }

    /// Whether somebody has asked for a slot and there is still none. Only one caller is told so.
    #[cold]
    pub(crate) fn take_request_for_one(&self) -> bool {
        let segment = self.segment();
        segment.header.is_slot_wanted.swap(0, Relaxed) != 0
            && segment.geometry.client_slots().all(|slot| segment.slots[slot as usize].is_taken())
    }

    /// `None` if no slot is free.
    pub(crate) fn try_attach(cluster: &Cluster, kind: BackendKind) -> Result<Option<Self>> {
        cluster.policies()?;
        if kind.is_client() {
            wait_for_review(cluster)?;
        }
        if cluster.phase() == Phase::Retired {
            return Err(cluster.refusal());
        }
        let Some(locked) = take_slot(cluster, kind)? else { return Ok(None) };
        let (header, slot) = (locked.view().segment().header, locked.view().latches().slot());
        header.slots_used.fetch_max(locked.view().latches().me().link(), SeqCst);
        slot.pid.store(std::process::id(), SeqCst);
        slot.kind.store(kind as u32, SeqCst);
        point(Point::SlotTaken);
        // Checked with the slot in hand: a stop or a new daemon either sees us or is seen here.
        match header.phase() {
            Phase::Open => {}
            Phase::Reviewing | Phase::Draining | Phase::Closing if !kind.is_client() => {}
            Phase::Reviewing => {
                drop(locked);
                return Self::try_attach(cluster, kind);
            }
            _ => return Err(cluster.refusal()),
        }
        let keep_directory =
            || cluster.lock_file().keep_for(cluster.token())?.ok_or(Error::Stopped);
        let directory_lock = (!cluster.is_local()).then(keep_directory).transpose()?;
        let view = locked.view().clone();
        let tenure = Tenure {
            _bequest: view.bequeath_held_pages(),
            locked,
            cluster: cluster.clone(),
            _directory_lock: directory_lock,
            lock_timeout: Cell::new(None),
            impatience: OnceCell::new(),
            interruption: OnceCell::new(),
            is_callers: OnceCell::new(),
        };
        Ok(Some(Self { view, tenure: Rc::new(tenure) }))
    }

    #[inline(always)]
    pub(crate) fn segment(&self) -> &Segment<'_> {
        self.view.segment()
    }

    #[inline(always)]
    pub(crate) fn latches(&self) -> &Latches<'_> {
        self.view.latches()
    }

    #[inline(always)]
    pub(crate) fn undo_log(&self) -> &UndoLog<'_> {
        self.view.undo_log()
    }

    /// Its number.
    pub fn id(&self) -> SlotId {
        self.latches().me()
    }

    /// Bytes in a page.
    #[inline]
    pub fn page_size(&self) -> usize {
        self.segment().page_size()
    }

    /// The segment that the slot is in.
    pub fn cluster(&self) -> &Cluster {
        &self.tenure.cluster
    }

    #[inline(always)]
    pub(crate) fn descriptor(&self, frame: FrameId) -> &Descriptor {
        &self.segment().descriptors[frame.index()]
    }

    #[inline(always)]
    pub(crate) fn counters(&self, pool: PoolId) -> &PoolCounters {
        &self.latches().slot().counters[pool.index()]
    }

    /// Fails once the segment is retired, or in a forked child.
    #[inline]
    pub fn ensure_live(&self) -> Result<()> {
        if self.segment().header.phase() == Phase::Retired {
            Err(self.cluster().refusal())
        } else {
            Ok(())
        }
    }

    /// Fails once a stop has begun. Call it with the claim or lock for the change in hand.
    #[inline]
    pub fn ensure_takes_changes(&self) -> Result<()> {
        if self.segment().header.takes_changes() {
            Ok(())
        } else {
            self.cluster().admit_change_anyway()
        }
    }

    /// How long this backend waits for another.
    pub(crate) fn lock_timeout(&self) -> Duration {
        let timeout =
            self.tenure.lock_timeout.get().unwrap_or_else(|| self.cluster().lock_timeout());
        if self.impatience().is_some() { timeout.min(Impatience::LIMIT) } else { timeout }
    }

    /// For a backend whose user can do without the pool: has every wait end soon.
    pub(crate) fn make_impatient(&self) {
        self.tenure.impatience.get_or_init(Impatience::default);
    }

    pub(super) fn impatience(&self) -> Option<&Impatience> {
        self.tenure.impatience.get()
    }

    /// Whether the backend's user wants it to stop waiting, as if the time were up.
    pub(crate) fn is_interrupted(&self) -> bool {
        self.tenure.interruption.get().is_some_and(|is_interrupted| is_interrupted())
    }

    /// Overrides the daemon's `lock_timeout`, or goes back to it.
    pub fn set_lock_timeout(&self, timeout: Option<Duration>) {
        self.tenure.lock_timeout.set(timeout);
    }

    /// Has a long wait ask `is_interrupted` every few milliseconds, and end as if its time were up
    /// once that says so. The check may drop guards, and must not use the backend otherwise.
    pub fn set_interruption(&self, is_interrupted: impl Fn() -> bool + 'static) {
        self.tenure.interruption.get_or_init(|| Box::new(is_interrupted));
    }

    /// For a backend whose caller has other slots too: says which, so that it does not wait for itself.
    pub(crate) fn set_callers_slots(&self, is_callers: impl Fn(SlotId) -> bool + 'static) {
        self.tenure.is_callers.get_or_init(|| Box::new(is_callers));
    }

    /// Whether only this backend's caller can release what `other` holds.
    pub(crate) fn is_callers(&self, other: SlotId) -> bool {
        other == self.id()
            || self.tenure.is_callers.get().is_some_and(|is_callers| is_callers(other))
    }
}

impl Drop for Tenure {
    fn drop(&mut self) {
        let slot = self.locked.view().latches().slot();
        let leaked = slot.pinned().count() + slot.claimed().count();
        if leaked > 0 {
            tracing::warn!("detaching with {leaked} pages still held: a guard or batch was leaked");
        }
        point(Point::DetachBegun);
    }
}

/// Waits while a new daemon compares the segment with the disk. If that daemon ends first, the segment
/// may not fit the disk, and only the next one can tell.
fn wait_for_review(cluster: &Cluster) -> Result<()> {
    let started = Instant::now();
    while cluster.phase() == Phase::Reviewing {
        if !cluster.lock_file().daemon_is_alive()? && cluster.phase() == Phase::Reviewing {
            return Err(Error::Stopped);
        }
        let waited = started.elapsed();
        if waited > cluster.lock_timeout() {
            let (what, holder) = ("the segment".into(), "the daemon that is starting".into());
            return Err(Error::LockTimeout { what, holder, waited });
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}
