//! The state of one backend: its slot in the segment, and what it keeps privately.

use crate::cluster::Cluster;
use crate::page::OpenBatch;
use crate::pool::AccessLog;
use crate::relation::{Handles, Temporaries};
use crate::stats::BackendKind;
use crate::storage::{Files, LogFlushHook};
use crate::sys::file_lock::HeldLock;
use crate::sys::owned_slot::OwnedSlot;
use crate::trace::Queues;
use crate::{Error, Result};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{
    Descriptor, FrameId, Latches, Phase, PoolCounters, PoolId, Segment, SlotId, UndoLog,
};
use std::cell::{Cell, OnceCell};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

/// How long a full slot table is tried again: a killed process keeps its slot until it has exited.
const SLOT_PATIENCE: Duration = Duration::from_millis(500);

pub(crate) struct Session {
    owned_slot: OwnedSlot,
    /// `None` in a local segment.
    _directory_lock: Option<HeldLock>,
    pub(crate) batch: OpenBatch,
    pub(crate) access_log: AccessLog,
    pub(crate) files: Files,
    pub(crate) handles: Handles,
    pub(crate) temporaries: Temporaries,
    pub(crate) lock_timeout: Cell<Option<Duration>>,
    pub(crate) log_flush_hook: LogFlushHook,
    pub(crate) queues: Queues,
    pub(crate) interruption: OnceCell<Box<dyn Fn() -> bool>>,
}

/// Takes the lowest free slot of its class, else one whose backend has died.
fn take_slot(cluster: &Cluster, kind: BackendKind) -> Result<OwnedSlot> {
    let segment = cluster.segment();
    let clients = segment.geometry.client_slots();
    let slots =
        (0..segment.geometry.slots()).filter(|slot| clients.contains(slot) == kind.is_client());
    let is_taken = |slot: &u32| segment.slots[*slot as usize].is_taken();
    let deadline = Instant::now() + SLOT_PATIENCE;
    loop {
        for slot in
            slots.clone().filter(|slot| !is_taken(slot)).chain(slots.clone().filter(is_taken))
        {
            let owned_slot = OwnedSlot::take(cluster, SlotId(slot as u16));
            if let Some(owned_slot) = owned_slot
                .map_err(|source| Error::io("lock a slot in", cluster.dir().path(), source))?
            {
                return Ok(owned_slot);
            }
        }
        if Instant::now() >= deadline {
            let limit = slots.count() as u32;
            return Err(Error::LimitReached {
                what: "backend slots",
                limit,
                setting: "max_backends",
            });
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}

impl Session {
    pub(crate) fn attach(cluster: &Cluster, kind: BackendKind) -> Result<Self> {
        cluster.policies()?;
        let owned_slot = take_slot(cluster, kind)?;
        let (header, slot) = (owned_slot.segment().header, owned_slot.latches().slot());
        header.slots_used.fetch_max(owned_slot.latches().me().link(), SeqCst);
        slot.pid.store(std::process::id(), SeqCst);
        slot.kind.store(kind as u32, SeqCst);
        point(Point::SlotTaken);
        // Checked with the slot in hand: a stop or a new daemon either sees us or is seen here.
        match header.phase() {
            Phase::Open => {}
            Phase::Draining | Phase::Closing if !kind.is_client() => {}
            _ => return Err(cluster.refusal()),
        }
        let keep_directory =
            || cluster.lock_file().keep_for(cluster.token())?.ok_or(Error::Stopped);
        let directory_lock = (!cluster.is_local()).then(keep_directory).transpose()?;
        Ok(Self {
            owned_slot,
            _directory_lock: directory_lock,
            batch: OpenBatch::new(),
            access_log: AccessLog::new(),
            files: Files::new(),
            handles: Handles::default(),
            temporaries: Temporaries::default(),
            lock_timeout: Cell::new(None),
            log_flush_hook: LogFlushHook::default(),
            queues: Queues::default(),
            interruption: OnceCell::new(),
        })
    }

    #[inline(always)]
    pub(crate) fn segment(&self) -> &Segment<'_> {
        self.owned_slot.segment()
    }

    #[inline(always)]
    pub(crate) fn latches(&self) -> &Latches<'_> {
        self.owned_slot.latches()
    }

    #[inline(always)]
    pub(crate) fn undo_log(&self) -> &UndoLog<'_> {
        self.owned_slot.undo_log()
    }

    pub(crate) fn cluster(&self) -> &Cluster {
        self.owned_slot.cluster()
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
    pub(crate) fn ensure_live(&self) -> Result<()> {
        if self.segment().header.phase() == Phase::Retired {
            Err(self.cluster().refusal())
        } else {
            Ok(())
        }
    }

    /// Fails once a stop has begun. Call it with the claim or lock for the change in hand.
    #[inline]
    pub(crate) fn ensure_takes_changes(&self) -> Result<()> {
        if self.segment().header.takes_changes() {
            Ok(())
        } else {
            self.cluster().admit_change_anyway()
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.flush_access_log();
        let slot = self.latches().slot();
        let leaked = slot.pinned().count() + slot.claimed().count();
        if leaked > 0 {
            tracing::warn!("detaching with {leaked} pages still held: a guard or batch was leaked");
        }
        point(Point::DetachBegun);
    }
}
