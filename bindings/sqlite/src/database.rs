//! One connection's main database file.

use crate::cache::Cache;
use crate::descriptor::{Descriptor, Hold};
use crate::failure::{OrCode, Result};
use crate::ffi;
use crate::locks::{self, Level};
use crate::wal_index::WalIndex;
use pagepool_engine::sys::transfer::read_up_to;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

/// What the URI and the flags ask for.
pub struct Options<'a> {
    pub data_dir: Option<&'a Path>,
    pub pool: Option<&'a str>,
    pub may_create: bool,
    pub is_powersafe: bool,
}

pub struct Database {
    // In this order, so that the descriptor is the last owner of the file.
    cache: Cache,
    wal_index: Option<WalIndex>,
    descriptor: Descriptor,
    path: PathBuf,
    level: Level,
    is_seated: bool,
    pub is_writable: bool,
    pub is_powersafe: bool,
    pub keeps_wal: bool,
}

impl Database {
    pub fn open(path: &Path, options: &Options<'_>) -> Result<Self> {
        // First, so that no file is made if there is no daemon.
        let data_dir =
            options.data_dir.map_or_else(pagepool::default_data_dir, |dir| Ok(dir.into()));
        let backend = data_dir.and_then(pagepool::connect).or_code(ffi::CANTOPEN)?;
        // Even a reader opens for writing if it may, since a seat is a write lock.
        let open = |is_writable| {
            Descriptor::open(path, is_writable, options.may_create).map(|it| (it, is_writable))
        };
        let (descriptor, is_writable) = open(true)
            .or_else(|error| open(false).map_err(|_| format!("could not open {path:?}: {error}")))
            .or_code(ffi::CANTOPEN)?;
        if !descriptor.file().metadata().is_ok_and(|file| file.is_file()) {
            return Err(format!("{path:?} is not a regular file")).or_code(ffi::CANTOPEN);
        }
        let mut database = Self {
            cache: Cache::open(backend, options.pool, path, descriptor.file().clone())
                .or_code(ffi::CANTOPEN)?,
            wal_index: None,
            descriptor,
            path: path.to_owned(),
            level: Level::None,
            is_seated: false,
            is_writable,
            is_powersafe: options.is_powersafe,
            keeps_wal: false,
        };
        // If the file is busy, the first lock tries again, under SQLite's busy handler.
        let _ = database.sit_down();
        Ok(database)
    }

    fn sit_down(&mut self) -> Result<()> {
        if !self.is_seated {
            self.take_seat().inspect_err(|_| _ = self.descriptor.release_all())?;
            self.is_seated = true;
        }
        Ok(())
    }

    fn take_seat(&mut self) -> Result<()> {
        locks::take_seat(&self.descriptor, self.is_writable, self.cache.token)?;
        // Our seat and theirs overlap in time, so plain SQLite has not been in since they verified.
        if self.descriptor.conflict(locks::VERIFIED)?.is_none() {
            self.cache.verify().or_code(ffi::IOERR_LOCK)?;
        }
        // A shared seat does not keep out plain SQLite's WAL checkpoints, so it vouches for nothing.
        if self.is_writable {
            self.descriptor.hold(Hold::Shared, locks::VERIFIED)?;
        }
        Ok(())
    }

    pub fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        // Whatever keeps the pool from serving, the file has the same bytes.
        if self.is_seated
            && matches!(self.cache.with(|mirror| mirror.read(offset, buffer)), Ok(Some(true)))
        {
            return Ok(());
        }
        let done = read_up_to(self.descriptor.file(), offset, buffer).or_code(ffi::IOERR_READ)?;
        buffer[done..].fill(0);
        if done < buffer.len() { Err(ffi::IOERR_SHORT_READ) } else { Ok(()) }
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.sit_down()?;
        let Err(error) = self.descriptor.file().write_all_at(bytes, offset) else {
            return self
                .cache
                .with(|mirror| mirror.was_written(offset, bytes))
                .map(drop)
                .or_code(ffi::IOERR_WRITE);
        };
        // A part may have been written.
        let _ = self.cache.with(|mirror| mirror.was_changed(offset..offset + bytes.len() as u64));
        let is_full = matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded);
        Err(error).or_code(if is_full { ffi::FULL } else { ffi::IOERR_WRITE })
    }

    pub fn truncate(&mut self, length: u64) -> Result<()> {
        self.sit_down()?;
        let old = self.length()?;
        self.descriptor.file().set_len(length).or_code(ffi::IOERR_TRUNCATE)?;
        if length < old {
            self.cache
                .with(|mirror| mirror.was_changed(length..old))
                .or_code(ffi::IOERR_TRUNCATE)?;
        }
        Ok(())
    }

    pub fn sync(&self) -> Result<()> {
        self.descriptor.file().sync_data().or_code(ffi::IOERR_FSYNC)
    }

    pub fn length(&self) -> Result<u64> {
        self.descriptor.file().metadata().map(|file| file.len()).or_code(ffi::IOERR_FSTAT)
    }

    pub fn has_moved(&self) -> bool {
        let inode = |file: io::Result<fs::Metadata>| file.ok().map(|file| file.ino());
        inode(fs::metadata(&self.path)) != inode(self.descriptor.file().metadata())
    }

    pub fn lock(&mut self, level: Level) -> Result<()> {
        self.sit_down()?;
        self.level.raise(&self.descriptor, level)
    }

    pub fn unlock(&mut self, level: Level) -> Result<()> {
        self.level.lower(&self.descriptor, level)
    }

    pub fn is_reserved(&self) -> Result<bool> {
        self.level.is_reserved(&self.descriptor)
    }

    pub fn wal_index(&mut self) -> Result<&mut WalIndex> {
        if !self.is_writable {
            return Err("a database in WAL mode needs a file that may be written")
                .or_code(ffi::CANTOPEN);
        }
        let index = self
            .wal_index
            .take()
            .map_or_else(|| WalIndex::open(&self.path, &self.descriptor), Ok)?;
        Ok(self.wal_index.insert(index))
    }

    pub fn lock_wal(&self, hold: Hold, first: i64, count: i64) -> Result<bool> {
        self.descriptor.hold(hold, locks::WAL_LOCKS + first..locks::WAL_LOCKS + first + count)
    }

    pub fn close_wal_index(&mut self, deletes: bool) -> Result<()> {
        self.wal_index.take().map_or(Ok(()), |index| index.close(&self.descriptor, deletes))
    }
}
