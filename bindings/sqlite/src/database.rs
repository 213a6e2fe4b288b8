//! One connection's main database file.

use crate::cache::{Cache, lender_of};
use crate::descriptor::{Descriptor, Hold, set_mode_if_empty};
use crate::failure::{OrCode, Result};
use crate::locks::{self, Level};
use crate::read_marks::MARKS;
use crate::seat::{self, Seat};
use crate::wal_index::{Moment, WalIndex};
use crate::{ffi, host};
use pagepool_engine::sys::transfer::read_up_to;
use std::ffi::c_int;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

/// The bytes at the start of a database that SQLite reads to learn whether it has changed.
const CHANGE_COUNTERS_END: u64 = 40;
/// The byte of the header that is 2 in WAL mode.
const READ_VERSION: u64 = 19;

/// What the URI and the flags ask for.
pub struct Options<'a> {
    pub data_dir: Option<&'a Path>,
    pub pool: Option<&'a str>,
    /// A file whose mode a new database gets.
    pub mode_of: Option<&'a Path>,
    pub may_create: bool,
    pub is_powersafe: bool,
    pub takes_locks: bool,
    pub has_read_only_index: bool,
}

/// What file controls set and report.
#[derive(Default)]
pub struct Controls {
    pub is_powersafe: bool,
    pub keeps_wal: bool,
    /// The file grows and shrinks by multiples of this, if it is not zero.
    pub chunk_size: u64,
    pub mmap_limit: i64,
    pub last_errno: c_int,
}

pub struct Database {
    // In this order, so that the descriptor is the last owner of the file.
    cache: Cache,
    wal_index: Option<WalIndex>,
    seat: Option<Seat>,
    descriptor: Arc<Descriptor>,
    /// A transaction in WAL mode has begun, and has read nothing yet.
    is_new_reader: bool,
    /// When the cache was last told to doubt its pages for a reader.
    doubted_at: Option<Moment>,
    known_length: Option<(Moment, u64)>,
    path: PathBuf,
    daemon: i64,
    takes_locks: bool,
    has_read_only_index: bool,
    pub level: Level,
    pub is_writable: bool,
    pub controls: Controls,
}

impl Database {
    /// `None` for a file that only SQLite's own VFS can serve.
    pub fn open(path: &Path, options: &Options<'_>) -> Result<Option<Self>> {
        if path.metadata().is_ok_and(|file| !file.is_file()) {
            return Ok(None);
        }
        // First, so that no file is made if there is no daemon.
        let data_dir =
            options.data_dir.map_or_else(pagepool::default_data_dir, |dir| Ok(dir.into()));
        let lender = data_dir.and_then(|dir| lender_of(&dir)).or_code(ffi::CANTOPEN)?;
        lender.cluster().or_code(ffi::CANTOPEN)?;

        let mode = options.mode_of.map(fs::metadata).transpose().or_code(ffi::IOERR_FSTAT)?;
        let mode = mode.map(|model| model.mode() & 0o777);
        // Even a reader opens for writing if it may, since a seat is a write lock.
        let open = |is_writable| {
            let descriptor =
                Descriptor::open(path, is_writable, options.may_create, mode.unwrap_or(0o644));
            descriptor.map(|descriptor| (Arc::new(descriptor), is_writable))
        };
        let (descriptor, is_writable) = open(true)
            .or_else(|error| open(false).map_err(|_| format!("could not open {path:?}: {error}")))
            .or_code(ffi::CANTOPEN)?;
        mode.inspect(|&mode| set_mode_if_empty(descriptor.file(), mode));
        // Without the right to write, it could not keep plain SQLite out of the WAL index.
        let mut version = [0];
        let is_in_wal_mode =
            descriptor.file().read_exact_at(&mut version, READ_VERSION).is_ok() && version == [2];
        if !is_writable && options.takes_locks && is_in_wal_mode {
            return Ok(None);
        }
        let mut database = Self {
            daemon: seat::daemon_byte(lender.dir()),
            cache: Cache::open(lender, options.pool, path, descriptor.file().clone())
                .or_code(ffi::CANTOPEN)?,
            wal_index: None,
            seat: None,
            descriptor,
            is_new_reader: false,
            doubted_at: None,
            known_length: None,
            path: path.to_owned(),
            takes_locks: options.takes_locks,
            has_read_only_index: options.has_read_only_index,
            level: Level::None,
            is_writable,
            controls: Controls { is_powersafe: options.is_powersafe, ..Controls::default() },
        };
        database.warn_of_names();
        // If the file is busy, the first lock tries again, under SQLite's busy handler.
        let _ = database.sit_down();
        Ok(Some(database))
    }

    /// Logs what SQLite does of a file that its journal may not be found for.
    fn warn_of_names(&self) {
        let trouble = match self.descriptor.file().metadata().map(|file| file.nlink()) {
            Ok(0) => "file unlinked while open",
            Ok(2..) => "multiple links to file",
            Ok(_) if self.has_moved() => "file renamed while open",
            _ => return,
        };
        host::log_verbatim(ffi::WARNING, &format!("{trouble}: {}", self.path.display()));
    }

    fn sit_down(&mut self) -> Result<()> {
        if self.seat.is_none() && self.takes_locks {
            self.seat = Some(seat::take(&self.descriptor, self.is_writable, self.daemon)?);
        }
        Ok(())
    }

    /// Keeps the cause of a failure for `SQLITE_FCNTL_LAST_ERRNO`.
    fn checked<T>(
        &mut self,
        result: io::Result<T>,
        code: impl FnOnce(c_int) -> c_int,
    ) -> Result<T> {
        result.or_else(|error| {
            self.controls.last_errno = error.raw_os_error().unwrap_or(0);
            Err(error).or_code(code(self.controls.last_errno))
        })
    }

    fn moment(&self) -> Option<Moment> {
        self.wal_index.as_ref()?.moment()
    }

    fn count_change(&self) {
        self.wal_index.iter().for_each(WalIndex::count_change);
    }

    /// The cache, if a read at `offset` may use it.
    fn cache_for(&mut self, offset: u64) -> Option<&mut Cache> {
        // Not at the lock: SQLite decides only after it which pages the file has for the transaction.
        if std::mem::take(&mut self.is_new_reader) {
            let now = self.moment();
            if std::mem::replace(&mut self.doubted_at, now) != now || now.is_none() {
                self.cache.doubt();
            }
        }
        if !self.takes_locks && offset < CHANGE_COUNTERS_END {
            self.cache.doubt();
        }
        (self.level > Level::None || !self.takes_locks).then_some(&mut self.cache)
    }

    /// The address of some bytes in the pool, which stay there until [`Database::unfetch`].
    pub fn fetch(&mut self, offset: u64, size: usize) -> Option<*const u8> {
        let is_within_limit = offset + size as u64 <= self.controls.mmap_limit.max(0) as u64;
        self.cache_for(offset).filter(|_| is_within_limit)?.fetch(offset, size)
    }

    pub fn unfetch(&mut self, address: *const u8) {
        self.cache.unfetch(address);
    }

    pub fn has_fetched_pages(&self) -> bool {
        self.cache.has_fetched_pages()
    }

    pub fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        if self.cache_for(offset).is_some_and(|cache| cache.read(offset, buffer)) {
            return Ok(());
        }
        let done = self.checked(read_up_to(self.descriptor.file(), offset, buffer), |errno| {
            let is_of_the_disk = [libc::ERANGE, libc::EIO, libc::ENXIO].contains(&errno);
            if is_of_the_disk { ffi::IOERR_CORRUPTFS } else { ffi::IOERR_READ }
        })?;
        buffer[done..].fill(0);
        if done < buffer.len() { Err(ffi::IOERR_SHORT_READ) } else { Ok(()) }
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.cache.begin_change();
        let written = self.descriptor.file().write_all_at(bytes, offset);
        match written {
            Ok(()) => self.cache.was_written(offset, bytes),
            // A part may have been written.
            Err(_) => self.cache.was_changed(offset..offset + bytes.len() as u64),
        }
        self.count_change();
        self.checked(written, |errno| {
            if [0, libc::ENOSPC].contains(&errno) { ffi::FULL } else { ffi::IOERR_WRITE }
        })
    }

    fn in_chunks(&self, length: u64) -> u64 {
        length.next_multiple_of(self.controls.chunk_size.max(1))
    }

    pub fn truncate(&mut self, length: u64) -> Result<()> {
        let (old, length) = (self.length()?, self.in_chunks(length));
        self.cache.begin_change();
        let truncated = self.descriptor.file().set_len(length);
        if length < old {
            self.cache.was_changed(length..old);
        }
        self.count_change();
        self.checked(truncated, |_| ffi::IOERR_TRUNCATE)
    }

    /// Takes a hint that the file is about to have this length.
    pub fn expect_length(&mut self, length: u64) -> Result<()> {
        if self.controls.chunk_size == 0 {
            return Ok(());
        }
        let (old, length) = (self.length()?, self.in_chunks(length));
        if length > old {
            self.cache.begin_change();
            let grown =
                nix::fcntl::posix_fallocate(self.descriptor.file(), old as _, (length - old) as _);
            self.count_change();
            self.checked(grown.map_err(Into::into), |_| ffi::IOERR_WRITE)?;
        }
        Ok(())
    }

    /// For the end of a commit or a checkpoint, whether or not a sync follows.
    pub fn end_change(&mut self) {
        self.cache.end_change();
    }

    pub fn sync(&mut self) -> Result<()> {
        self.end_change();
        self.checked(self.descriptor.file().sync_data(), |_| ffi::IOERR_FSYNC)
    }

    pub fn length(&mut self) -> Result<u64> {
        let now = self.moment();
        if let Some((_, length)) = self.known_length.filter(|known| Some(known.0) == now) {
            return Ok(length);
        }
        let length = self.checked(self.descriptor.file().metadata(), |_| ffi::IOERR_FSTAT)?.len();
        self.known_length = now.map(|now| (now, length));
        Ok(length)
    }

    pub fn has_moved(&self) -> bool {
        let inode = |file: io::Result<fs::Metadata>| file.ok().map(|file| file.ino());
        inode(fs::metadata(&self.path)) != inode(self.descriptor.file().metadata())
    }

    pub fn lock(&mut self, level: Level) -> Result<()> {
        self.sit_down()?;
        if self.level == Level::None {
            self.cache.doubt();
        }
        self.level.raise(&self.descriptor, level)
    }

    pub fn unlock(&mut self, level: Level) -> Result<()> {
        self.end_change();
        self.level.lower(&self.descriptor, level)
    }

    pub fn is_reserved(&self) -> Result<bool> {
        self.level.is_reserved(&self.descriptor)
    }

    /// Also gives `SQLITE_READONLY` if the region can only be read.
    pub fn map_wal_index(
        &mut self,
        number: usize,
        size: usize,
        may_grow: bool,
    ) -> Result<(*mut u8, c_int)> {
        if !self.is_writable {
            return Err("the database has gone into WAL mode; open it again")
                .or_code(ffi::CANTOPEN);
        }
        let open = || WalIndex::open(&self.path, self.descriptor.file(), self.has_read_only_index);
        let index = self.wal_index.take().map_or_else(open, Ok)?;
        self.wal_index.insert(index).region(&self.descriptor, number, size, may_grow)
    }

    pub fn lock_wal(&mut self, hold: Hold, locks: Range<usize>) -> Result<bool> {
        let index = self.wal_index.as_mut().ok_or(ffi::IOERR_SHMLOCK)?;
        match hold {
            Hold::None => self.cache.end_change(),
            _ if MARKS.contains(&locks.start) => self.is_new_reader = true,
            _ => {
                self.known_length = None;
                self.cache.doubt();
            }
        }
        index.hold(&self.descriptor, hold, locks)
    }

    /// Whether another process is in a transaction, in WAL mode.
    pub fn has_other_readers(&self) -> Result<bool> {
        self.wal_index.as_ref().map_or(Ok(false), |it| it.has_reader_elsewhere(&self.descriptor))
    }

    pub fn close_wal_index(&mut self, deletes: bool) -> Result<()> {
        self.end_change();
        (self.doubted_at, self.known_length) = (None, None);
        self.wal_index.take().map_or(Ok(()), |index| index.close(&self.descriptor, deletes))
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        self.end_change();
        self.warn_of_names();
        // The descriptor may live on, as the seat of this process's other connections.
        if self.seat.is_some() {
            locks::CONNECTIONS_OWN
                .into_iter()
                .for_each(|bytes| self.descriptor.release_quietly(bytes));
        }
    }
}
