//! Adding records to the ring, and flushing it. Any backend does both, so neither needs the daemon.

use super::log_files::{LogFiles, current, fill_file};
use super::record::{Change, RecordBuilder};
use crate::error::{Error, Result};
use crate::slots::{Locked, OwnedSlot, Wait};
use crate::storage::directory::control::Control;
use crate::storage::directory::file_states::{FileState, FileStates};
use crate::storage::directory::small_file::write_at;
use crate::storage::directory::sums_file::page_sum;
use crate::storage::dirty::DirtyPages;
use crate::storage::files::Files;
use crate::storage::sync::Syncs;
use crate::sys::identity::is_linked;
use nix::fcntl::OFlag;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{LogState, RedoState, RelationId, Tag};
use std::cell::Cell;
use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

/// The most that a flush is put off for others to join it.
const LONGEST_DELAY: Duration = Duration::from_micros(500);

const STATES_PATIENCE: Duration = Duration::from_millis(100);

/// Room in the log's files that only [`Room::Reserve`] takes. It holds dozens of such records.
const RESERVE_BYTES: u64 = 2048;

/// Which part of the log's files a record may take.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Room {
    Ordinary,
    /// For a change of length that cannot be called off. Until it is logged, no checkpoint can make room.
    Reserve,
}

/// One backend's way to the redo log.
pub struct Redo {
    pub(super) slot: OwnedSlot,
    files: Rc<Files>,
    syncs: Rc<Syncs>,
    /// The file of the log that it wrote last, with its number.
    open: Cell<Option<(u64, File)>>,
}

/// A record that is in the ring, past the tail. Unless it is committed, the next one overwrites it.
pub(crate) struct Insertion<'a> {
    slot: &'a OwnedSlot,
    record: &'a RecordBuilder<'a>,
    pub(crate) end: u64,
    _locked: Locked<'a>,
}

impl Insertion<'_> {
    /// Makes the record a part of the log, and empties the undo log if it is that of a batch.
    pub(crate) fn commit(self, is_of_batch: bool) -> u64 {
        let note = &self.slot.latches().slot().redo_end;
        self.record.forget_states();
        // With this a reaper can tell which side of the next store the backend died on.
        note.store(if is_of_batch { self.end } else { 0 }, SeqCst);
        point(Point::RedoNoted);
        self.slot.segment().header.redo.tail.store(self.end, SeqCst);
        point(Point::RedoCommitted);
        if is_of_batch {
            self.slot.undo_log().clear();
        }
        note.store(0, SeqCst);
        self.record.note_states();
        self.end
    }
}

impl Redo {
    pub(in crate::storage) fn new(slot: &OwnedSlot, files: &Rc<Files>, syncs: &Rc<Syncs>) -> Self {
        Self {
            slot: slot.clone(),
            files: files.clone(),
            syncs: syncs.clone(),
            open: Cell::new(None),
        }
    }

    fn state(&self) -> &RedoState {
        &self.slot.segment().header.redo
    }

    /// The end of the last record.
    pub(crate) fn tail(&self) -> u64 {
        self.state().tail.load(SeqCst)
    }

    /// The end of the last record and the files' states there, for a checkpoint that begins now. If a
    /// backend stands still in a commit, it does without the states.
    pub(crate) fn begin_checkpoint(&self) -> FileStates {
        let (lock, what) = (&self.state().insert_lock.0, || "the redo log".into());
        let locked =
            self.slot.lock_without_repair(&mut Wait::at_most(STATES_PATIENCE), lock, &what);
        let entries = self
            .slot
            .segment()
            .used_relations()
            .iter()
            .filter(|it| locked.is_ok() && it.id().is_some());
        let logs = entries.map(|entry| entry.log()).filter(|log| log.has_base());
        let files = logs.filter_map(|log| Some((log.number()?, FileState::of(log)))).collect();
        FileStates { token: self.slot.cluster().token(), position: self.tail(), files }
    }

    pub(super) fn lock_insertions(&self) -> Result<Locked<'_>> {
        let (lock, what) = (&self.state().insert_lock.0, || "the redo log".into());
        self.slot.lock_without_repair(&mut Wait::default(), lock, &what)
    }

    /// Copies a record into the ring. It waits for the disk if need be, but never for a checkpoint.
    pub(crate) fn insert<'a>(
        &'a self,
        record: &'a mut RecordBuilder<'_>,
        room: Room,
    ) -> Result<Insertion<'a>> {
        let kept_free = if room == Room::Ordinary { RESERVE_BYTES } else { 0 };
        let (state, ring) = (self.state(), self.slot.segment().redo_ring());
        assert!(record.size() <= ring.size());
        loop {
            let _locked = self.lock_insertions()?;
            if let Some(id) = record.lacks_base() {
                drop(_locked);
                self.ensure_base(id, room)?;
                continue;
            }
            let (tail, flushed) = (self.tail(), state.flushed.load(SeqCst));
            let end = tail + record.size();
            if end + kept_free <= state.prepared.load(SeqCst) && end - flushed <= ring.size() {
                // SAFETY: the lock is held, and the room was just checked.
                unsafe { ring.put(tail, record.seal(tail, flushed, self.slot.cluster().token())) };
                point(Point::RedoCopied);
                return Ok(Insertion { slot: &self.slot, record, end, _locked });
            }
            drop(_locked);
            self.prepare(end + kept_free)?;
            self.flush(end.saturating_sub(ring.size()))?;
        }
    }

    /// Adds a record with one change, and gives its end.
    pub(crate) fn append(&self, id: RelationId, change: &Change<'_>, room: Room) -> Result<u64> {
        let mut record = RecordBuilder::new(self.slot.segment());
        record.add(id, change);
        Ok(self.insert(&mut record, room)?.commit(false))
    }

    /// Syncs the relation's file and logs its state, unless that has been done since another program
    /// could have changed it.
    pub(crate) fn ensure_base(&self, id: RelationId, room: Room) -> Result<()> {
        let entry = self.slot.segment().relation(id).ok_or(Error::Dropped)?;
        if entry.log().has_base() {
            return Ok(());
        }
        self.syncs.sync_file(id)?;
        let (length, count) = (entry.length(), LogState::RECENT_PAGES as u64);
        let last = length.saturating_sub(1) / self.slot.page_size() as u64;
        let blocks = BTreeSet::from_iter((0..count).map(|step| (last * step / (count - 1)) as u32));
        let sample = |block| Ok((block, page_sum(&self.files.read_page(Tag::new(id, block))?)));
        let pages = blocks.into_iter().filter(|_| length > 0).map(sample).collect::<Result<_>>()?;
        let mut record = RecordBuilder::new(self.slot.segment());
        record.add(id, &Change::Base(FileState { length, pages }));
        let insertion = self.insert(&mut record, room)?;
        // A second one would make void the commits since the first.
        if !entry.log().has_base() {
            insertion.commit(false);
        }
        Ok(())
    }

    /// For a logged relation whose file another program may have changed, or may change unseen: keeps the
    /// records so far from it, unless it may lack one of their commits. Says whether it did.
    pub(crate) fn renew_base(&self, id: RelationId) -> Result<bool> {
        let entry = &self.slot.segment().relations[id.index()];
        let is_clean = || DirtyPages(&self.slot).first_of(id).is_none();
        let is_synced = || !entry.syncs().has_unsynced_changes() && !entry.syncs().has_trouble();
        if !entry.log().has_base()
            || !is_clean()
            || !is_synced() && self.syncs.sync_file(id).is_err()
        {
            return Ok(false);
        }
        let locked = self.lock_insertions()?;
        if !is_clean() || !is_synced() {
            return Ok(false);
        }
        entry.log().forget_base();
        drop(locked);
        // If that fails, the relation's next change tries again.
        Ok(self.ensure_base(id, Room::Ordinary).is_ok())
    }

    /// Makes sure that the reserve is there.
    pub(crate) fn prepare_reserve(&self) -> Result<()> {
        self.prepare(self.tail() + RESERVE_BYTES)
    }

    /// Makes sure that the log's files have room up to `position`.
    fn prepare(&self, position: u64) -> Result<()> {
        if position <= self.state().prepared.load(SeqCst) {
            return Ok(());
        }
        LogFiles::lock(&self.slot)?.prepare(position)
    }

    /// Makes sure that the log is on disk up to `position`, or to its end. Whoever gets the lock flushes
    /// for all, and the others go on as soon as that has covered them.
    pub(crate) fn flush(&self, position: u64) -> Result<()> {
        let (state, position) = (self.state(), position.min(self.tail()));
        let (lock, wait) = (&state.flush_lock.0, &mut Wait::default());
        if state.flushed.load(SeqCst) < position {
            state.arrivals.fetch_add(1, SeqCst);
        }
        while state.flushed.load(SeqCst) < position {
            let Some(_locked) = self.slot.try_lock(lock) else {
                self.slot.pause_for_lock(wait, lock, &|| "a flush of the redo log".into())?;
                continue;
            };
            let flushed = state.flushed.load(SeqCst);
            if flushed < position {
                self.slot.ensure_live()?;
                self.await_company();
                let (served, began, tail) =
                    (state.arrivals.load(SeqCst), Instant::now(), self.tail());
                // No record may outlast a drop or a mark that came before it.
                self.syncs.sync_directory()?;
                // Linux drops what it failed to write, so each try writes the bytes again. It may also
                // report the failure of another backend's try, whose bytes have been written since.
                self.write_out(flushed..tail).or_else(|_| self.write_out(flushed..tail))?;
                point(Point::RedoSynced);
                state.flushed.store(tail, SeqCst);
                state.syncs.fetch_add(1, SeqCst);
                let about =
                    state.arrivals.load(SeqCst) - state.arrivals_served.swap(served, SeqCst);
                state.arrivals_expected.store(served + about, SeqCst);
                state.flush_nanoseconds.store(began.elapsed().as_nanos() as u64, SeqCst);
            }
        }
        Ok(())
    }

    /// Those whom the last flush served are likely to commit again at once. If they just missed this
    /// one, each would serve half of the backends. A backend that is alone does not wait.
    fn await_company(&self) {
        let (state, began) = (self.state(), Instant::now());
        let most =
            Duration::from_nanos(state.flush_nanoseconds.load(SeqCst) / 2).min(LONGEST_DELAY);
        while state.arrivals.load(SeqCst) < state.arrivals_expected.load(SeqCst)
            && began.elapsed() < most
        {
            std::thread::yield_now();
        }
    }

    /// For the holder of the flush lock. The positions are from `flushed` up to the tail.
    fn write_out(&self, mut positions: Range<u64>) -> Result<()> {
        let log = current(&self.slot);
        while !positions.is_empty() {
            let (number, mut offset, room) = log.locate(positions.start);
            let end = positions.end.min(positions.start + room as u64);
            let mut write = || -> io::Result<()> {
                let file = match self.open.take() {
                    Some((open, file)) if open == number && is_linked(&file)? => file,
                    _ => self.open_file(&log, number)?,
                };
                // SAFETY: the caller has the lock, and moves `flushed` only afterwards.
                let pieces = unsafe { self.slot.segment().redo_ring().get(positions.start..end) };
                for piece in pieces.into_iter().filter(|piece| !piece.is_empty()) {
                    write_at(&file, offset, piece)?;
                    offset += piece.len() as u64;
                }
                point(Point::RedoWritten);
                self.syncs.sync_data(&file).map(|()| self.open.set(Some((number, file))))
            };
            let path = || self.slot.cluster().dir().path().join(log.file_name(number));
            write().map_err(|source| Error::io("flush the redo log to", path(), source))?;
            positions.start = end;
        }
        Ok(())
    }

    /// One that another program has removed is made again, so that a checkpoint can put things right.
    fn open_file(&self, log: &Control, number: u64) -> io::Result<File> {
        let open = || self.files.open_own_file(log.file_name(number).as_bytes(), OFlag::O_WRONLY);
        match open() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.state().broken_until.fetch_max(self.tail(), SeqCst);
                self.slot
                    .while_syncing(|| fill_file(self.slot.cluster().dir(), log, number))
                    .and_then(|()| open())
            }
            opened => opened,
        }
    }

    /// Whether a recovery would fail, because a file of the log has been removed since the last checkpoint.
    pub fn is_broken(&self) -> bool {
        self.state().start.load(SeqCst) < self.state().broken_until.load(SeqCst)
    }

    /// As [`Redo::flush`], for one who is promised that all so far survives a power cut.
    pub(crate) fn make_durable(&self) -> Result<()> {
        self.flush(u64::MAX)?;
        let problem = "another program has removed one of its files; a checkpoint mends that";
        let broken = || {
            Error::io(
                "keep the redo log in",
                self.slot.cluster().dir().path(),
                io::Error::other(problem),
            )
        };
        if self.is_broken() { Err(broken()) } else { Ok(()) }
    }

    /// The log writer's round: flushes the commits that did not wait, and does what would otherwise hold
    /// up a later one.
    pub fn tend(&self) -> Result<()> {
        let (state, tail) = (self.state(), self.tail());
        if state.recorded.load(SeqCst) == tail {
            return Ok(());
        }
        self.flush(tail)?;
        self.prepare(tail + current(&self.slot).span() / 2)?;
        LogFiles::lock(&self.slot)?.record_flushed()
    }
}
