//! A segment together with the data directory that it serves.

use super::control;
use super::data_dir::DataDir;
use super::fingerprint::LAYOUT_FINGERPRINT;
use super::lock_file::LockFile;
use super::policy::Policies;
use super::slot_locks::{LockedSlot, SlotLocks};
use crate::error::{Error, Result};
use crate::sys::faults;
use crate::sys::file_lock::HeldLock;
use crate::sys::fork::Generation;
use crate::sys::mapping::{Mapping, Memory};
use crate::sys::slot_view::SlotView;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{Geometry, Phase, Segment, SlotId};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub(crate) const DEFAULT_LOCK_TIMEOUT: Duration = Duration::from_secs(10);

struct Shared {
    mapping: Arc<Mapping>,
    slot_locks: Arc<SlotLocks>,
    dir: DataDir,
    lock_file: Arc<LockFile>,
    token: u64,
    generation: Generation,
    policies: OnceLock<Policies>,
    is_local: AtomicBool,
    /// See [`Cluster::process_number`].
    presence: OnceLock<(u64, HeldLock)>,
}

/// One mapping of a segment. It takes no slot, so it can look and reap but not pin.
#[derive(Clone)]
pub struct Cluster(Arc<Shared>);

fn slot_locks(fd: OwnedFd, dir: &DataDir) -> Result<Arc<SlotLocks>> {
    let locks = SlotLocks::new(fd.into());
    locks.map(Arc::new).map_err(|source| Error::io("examine the segment of", dir.path(), source))
}

fn map(fd: &impl AsFd, dir: &DataDir) -> Result<Memory> {
    faults::install();
    Memory::map(fd.as_fd()).map_err(|source| Error::io("map the segment of", dir.path(), source))
}

impl Cluster {
    fn new(
        mapping: Mapping,
        slot_locks: Arc<SlotLocks>,
        dir: DataDir,
        lock_file: Arc<LockFile>,
    ) -> Self {
        let token = mapping.segment().header.token.load(SeqCst);
        Self(Arc::new(Shared {
            mapping: Arc::new(mapping),
            slot_locks,
            dir,
            lock_file,
            token,
            generation: Generation::current(),
            policies: OnceLock::new(),
            is_local: AtomicBool::new(false),
            presence: OnceLock::new(),
        }))
    }

    /// Makes a new segment in `fd`, which is zeroed and large enough. The lock file holds `token`
    /// already. `prepare` sets up the pools, before anybody can attach.
    pub(crate) fn format(
        fd: OwnedFd,
        dir: DataDir,
        (geometry, policy_bytes): (&Geometry, u64),
        token: u64,
        policies: &Policies,
        prepare: impl FnOnce(&Segment<'_>) -> Result<()>,
    ) -> Result<Self> {
        let lock_file = LockFile::open(&dir)?;
        let mapping = map(&fd, &dir)?.format(geometry, policy_bytes)?;
        let header = mapping.segment().header;
        header.token.store(token, SeqCst);
        header.lock_file.set(lock_file.identity());
        header.lock_file_changed.store(lock_file.change_time()?, SeqCst);
        header.data_dir.set(dir.path().as_os_str().as_bytes());
        policies.record_in(header, geometry.frames);
        prepare(mapping.segment())?;
        let cluster = Self::new(mapping, slot_locks(fd, &dir)?, dir, lock_file.into());
        cluster.set_lock_timeout(DEFAULT_LOCK_TIMEOUT);
        point(Point::SegmentFormatted);
        cluster.segment().publish(LAYOUT_FINGERPRINT);
        cluster.0.policies.get_or_init(|| policies.clone());
        Ok(cluster)
    }

    /// Marks a segment that only this process knows of.
    pub(crate) fn make_local(&self) {
        self.0.is_local.store(true, Relaxed);
    }

    /// Whether this is a backend's own segment, for its temporary relations.
    pub fn is_local(&self) -> bool {
        self.0.is_local.load(Relaxed)
    }

    /// Sets whether files opened from now on bypass the kernel's cache. `false` if that is wanted
    /// and the data directory's cannot.
    pub fn set_direct_io(&self, is_wanted: bool) -> bool {
        self.segment().header.direct_io.store(is_wanted.into(), SeqCst);
        !is_wanted || self.dir().open_file(b"pagepool.lock", nix::fcntl::OFlag::O_DIRECT).is_ok()
    }

    /// Has the next checkpoint sync every file of the data directory, for the sake of a lost segment.
    pub fn inherit_unsynced_files(&self) {
        self.segment().header.has_unsynced_legacy.store(1, SeqCst);
    }

    /// Sets the frames that a backend gets when it makes its first temporary relation.
    pub fn set_temp_frames(&self, frames: u32) {
        self.segment().header.temp_frames.store(frames, SeqCst);
    }

    /// Maps the existing segment of `dir`.
    pub fn open(fd: OwnedFd, dir: DataDir) -> Result<Self> {
        let mapping = map(&fd, &dir)?.attach(LAYOUT_FINGERPRINT)?;
        let lock_file = LockFile::open(&dir)?;
        if mapping.segment().header.lock_file.get() != lock_file.identity() {
            return Err(Error::ForeignSegment { dir: dir.path().to_owned() });
        }
        Ok(Self::new(mapping, slot_locks(fd, &dir)?, dir, lock_file.into()))
    }

    /// Maps the segment of the daemon that runs in `dir`.
    pub fn connect(dir: impl AsRef<Path>) -> Result<Self> {
        let dir = control::open_data_dir(dir.as_ref())?;
        Self::open(control::request_segment(&dir)?, dir)
    }

    /// Maps the segment again, for a forked child, whose inherited mapping is blank.
    pub fn reopen(&self) -> Result<Self> {
        let Shared { slot_locks, dir, lock_file, .. } = &*self.0;
        let mapping = map(slot_locks.file(), dir)?.attach(LAYOUT_FINGERPRINT)?;
        let cluster = Self::new(mapping, slot_locks.clone(), dir.clone(), lock_file.clone());
        // The parent's libraries are still loaded, even if their files have changed.
        if let Some(policies) = self.0.policies.get() {
            cluster.0.policies.get_or_init(|| policies.clone());
        }
        Ok(cluster)
    }

    /// The segment's policies. The first call loads its libraries.
    pub fn policies(&self) -> Result<&Policies> {
        if let Some(policies) = self.0.policies.get() {
            return Ok(policies);
        }
        let loaded = Policies::of_segment(self.segment().header, self.geometry().frames)?;
        Ok(self.0.policies.get_or_init(|| loaded))
    }

    /// The segment's descriptor.
    pub fn segment_fd(&self) -> BorrowedFd<'_> {
        self.0.slot_locks.file().as_fd()
    }

    /// Takes `slot` unless a live process has it, first reaping any dead one.
    pub(crate) fn take_slot(&self, slot: SlotId) -> io::Result<Option<LockedSlot>> {
        let lock = self.0.slot_locks.try_lock(self.token(), slot)?;
        Ok(lock.map(|lock| LockedSlot::new(SlotView::new(&self.0.mapping, slot), lock)))
    }

    /// A number by which others can ask whether this process lives, for as long as it has this mapping.
    pub(crate) fn process_number(&self) -> Result<u64> {
        if let Some((number, _)) = self.0.presence.get() {
            return Ok(*number);
        }
        let number = self.segment().header.load_numbers.fetch_add(1, SeqCst) + 1;
        let lock = self.0.slot_locks.lock_process(self.token(), number);
        let lock =
            lock.map_err(|source| Error::io("lock the segment of", self.dir().path(), source))?;
        Ok(self.0.presence.get_or_init(|| (number, lock)).0)
    }

    pub(crate) fn process_lives(&self, number: u64) -> bool {
        self.0.slot_locks.process_lives(number)
    }

    /// The data directory.
    pub fn dir(&self) -> &DataDir {
        &self.0.dir
    }

    /// The lock file.
    pub fn lock_file(&self) -> &LockFile {
        &self.0.lock_file
    }

    /// Whether the lock file was written to since the segment was made, as by a restore in place.
    pub fn lock_file_was_touched(&self) -> Result<bool> {
        Ok(self.lock_file().change_time()? != self.segment().header.lock_file_changed.load(SeqCst))
    }

    /// The settings that fixed the layout.
    pub fn geometry(&self) -> Geometry {
        self.segment().geometry
    }

    /// The segment's name in the lock file.
    pub fn token(&self) -> u64 {
        self.0.token
    }

    /// Sets how long any wait may last.
    pub fn set_lock_timeout(&self, timeout: Duration) {
        let millis = timeout.as_millis().try_into().unwrap_or(u64::MAX);
        self.segment().header.lock_timeout_ms.store(millis, Relaxed);
    }

    /// How long any wait may last.
    pub(crate) fn lock_timeout(&self) -> Duration {
        Duration::from_millis(self.segment().header.lock_timeout_ms.load(Relaxed))
    }

    /// Where the segment is in its life.
    pub fn phase(&self) -> Phase {
        self.segment().header.phase()
    }

    /// Sets the phase. A retired segment stays retired.
    pub fn set_phase(&self, phase: Phase) {
        self.segment().header.set_phase(phase);
    }

    /// Makes every lookup in a retired segment fail, without ever waiting.
    pub fn hide_pages_if_retired(&self) {
        if self.phase() == Phase::Retired {
            self.segment().table.clear();
        }
    }

    /// Reaps every dead backend, without ever waiting, and says how many there were.
    pub fn reap_dead(&self) -> usize {
        self.segment().used_slots().filter(|&(slot, _)| self.reap_if_dead(slot)).count()
    }

    /// Only the kernel can say that a backend is dead. If it cannot be asked, for want of a
    /// descriptor say, the backend counts as alive until the next try.
    pub(crate) fn reap_if_dead(&self, slot: SlotId) -> bool {
        self.segment().slots.get(slot.index()).is_some_and(|slot| slot.is_taken())
            && matches!(self.take_slot(slot), Ok(Some(_)))
    }

    /// For a change that the phase forbids. A stop is void once its daemon has died.
    #[cold]
    pub(crate) fn admit_change_anyway(&self) -> Result<()> {
        if self.phase() == Phase::Closing && !self.lock_file().daemon_is_alive()? {
            self.segment().header.call_off_closing();
        }
        if self.segment().header.takes_changes() { Ok(()) } else { Err(self.refusal()) }
    }

    /// The error for a call that the phase forbids.
    #[cold]
    pub(crate) fn refusal(&self) -> Error {
        match self.phase() {
            Phase::Retired if !self.0.generation.is_current() => Error::Forked,
            Phase::Retired => Error::Stopped,
            _ => Error::Stopping,
        }
    }

    /// The regions of the mapping, for another crate.
    ///
    /// # Safety
    ///
    /// The caller changes nothing that a latch or a lock relies on.
    #[allow(unsafe_code)]
    pub unsafe fn raw_segment(&self) -> &Segment<'_> {
        self.segment()
    }

    pub(crate) fn segment(&self) -> &Segment<'_> {
        self.0.mapping.segment()
    }
}
