//! The WAL index: the usual `-shm` file, which only our connections map while they have seats. The
//! board of the read marks lies between its first two regions.

use crate::descriptor::{Descriptor, Hold, open_gently, set_mode_if_empty};
use crate::failure::{OrCode, Result, busy_unless};
use crate::ffi;
use crate::locks::WAL_USERS;
use crate::read_marks::{BOARD_BYTES, MARKS, ReadMarks, kernel_bytes};
use memmap2::{MmapOptions, MmapRaw};
use nix::time::{ClockId, clock_gettime};
use nix::unistd::geteuid;
use pagepool_engine::sys::gentle_file::GentleFile;
use std::collections::BTreeMap;
use std::ffi::c_int;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;

/// While this stays the same, no connection has changed the database file, and any other program
/// has had a few milliseconds at most to do so.
#[derive(Clone, Copy, PartialEq)]
pub struct Moment {
    changes: u64,
    tick: nix::sys::time::TimeSpec,
}

pub struct WalIndex {
    file: GentleFile,
    path: PathBuf,
    is_writable: bool,
    has_joined: bool,
    /// `None` until it has joined, and for an index that it may not write.
    marks: Option<ReadMarks>,
    /// SQLite uses a region only until it unmaps the index or closes the file.
    regions: BTreeMap<usize, MmapRaw>,
}

impl WalIndex {
    pub fn open(database_path: &Path, database: &File, is_read_only: bool) -> Result<Self> {
        let mut path = database_path.as_os_str().to_owned();
        path.push("-shm");
        let owner = database.metadata().or_code(ffi::IOERR_FSTAT)?;
        let mode = owner.mode() & 0o777;
        let open = |is_writable| {
            open_gently(path.as_ref(), is_writable, true, mode).map(|file| (file, is_writable))
        };
        let (file, is_writable) =
            open(!is_read_only).or_else(|_| open(false)).or_code(ffi::CANTOPEN)?;
        set_mode_if_empty(&file, mode);
        // As SQLite does, so that root leaves nothing that the database's owner cannot open.
        if geteuid().is_root() {
            let _ = fchown(&file, Some(owner.uid()), Some(owner.gid()));
        }
        Ok(Self {
            file,
            path: path.into(),
            is_writable,
            has_joined: false,
            marks: None,
            regions: BTreeMap::new(),
        })
    }

    /// The first user empties it, which has SQLite rebuild it from the log. Somebody who is at that now
    /// may yet die, so is not waited behind.
    fn join(&self, database: &Descriptor) -> Result<()> {
        match database.conflict(WAL_USERS)? {
            Some(other) => busy_unless(!other.is_exclusive)?,
            None if !self.is_writable => return Err(ffi::READONLY_CANTINIT),
            None => {
                busy_unless(database.hold(Hold::Exclusive, WAL_USERS)?)?;
                let emptied = self.file.set_len(0).or_code(ffi::IOERR_SHMOPEN);
                emptied.inspect_err(|_| _ = database.release(WAL_USERS))?;
            }
        }
        busy_unless(database.hold(Hold::Shared, WAL_USERS)?)
    }

    /// The address of a region, which is null if the file is too short for it and may not grow, and
    /// the code that says whether it may be written.
    pub fn region(
        &mut self,
        database: &Descriptor,
        number: usize,
        size: usize,
        may_grow: bool,
    ) -> Result<(*mut u8, c_int)> {
        if !self.has_joined {
            self.join(database)?;
            self.has_joined = true;
        }
        if self.is_writable && self.marks.is_none() {
            self.reserve(0..size + BOARD_BYTES)?;
            self.marks = Some(ReadMarks::join(self.map(size..size + BOARD_BYTES)?, database)?);
        }
        let code = if self.is_writable { ffi::OK } else { ffi::READONLY };
        if !self.regions.contains_key(&number) {
            let start = number * size + if number == 0 { 0 } else { BOARD_BYTES };
            if self.file.metadata().or_code(ffi::IOERR_SHMSIZE)?.len() < (start + size) as u64 {
                if !may_grow {
                    return Ok((std::ptr::null_mut(), code));
                }
                self.reserve(start..start + size)?;
            }
            self.regions.insert(number, self.map(start..start + size)?);
        }
        Ok((self.regions[&number].as_mut_ptr(), code))
    }

    /// A full disk would otherwise be a SIGBUS later.
    fn reserve(&self, bytes: Range<usize>) -> Result<()> {
        nix::fcntl::posix_fallocate(&self.file, bytes.start as _, bytes.len() as _)
            .or_code(ffi::IOERR_SHMSIZE)
    }

    fn map(&self, bytes: Range<usize>) -> Result<MmapRaw> {
        let mut options = MmapOptions::new();
        options.offset(bytes.start as u64).len(bytes.len());
        let mapping = if self.is_writable {
            options.map_raw(&*self.file)
        } else {
            options.map_raw_read_only(&*self.file)
        };
        mapping.or_code(ffi::IOERR_SHMMAP)
    }

    /// Sets how some of the WAL's locks are held. `false` if another's lock is in the way.
    pub fn hold(&mut self, database: &Descriptor, hold: Hold, locks: Range<usize>) -> Result<bool> {
        match &mut self.marks {
            Some(marks) if locks.end > MARKS.start => marks.hold(database, hold, locks),
            // Without the board it could not tell who shares a mark.
            None if locks.end > MARKS.start && hold == Hold::Exclusive => Ok(false),
            _ => database.hold(hold, kernel_bytes(&locks)),
        }
    }

    /// Whether another process is in a transaction.
    pub fn has_reader_elsewhere(&self, database: &Descriptor) -> Result<bool> {
        let on_board = self.marks.as_ref().map(|marks| marks.has_reader_elsewhere(database));
        Ok(on_board.unwrap_or(Ok(false))? || database.conflict(kernel_bytes(&MARKS))?.is_some())
    }

    pub fn moment(&self) -> Option<Moment> {
        let changes = self.marks.as_ref()?.changes().load(SeqCst);
        Some(Moment { changes, tick: clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE).ok()? })
    }

    /// After a change to the database file.
    pub fn count_change(&self) {
        self.marks.iter().for_each(|marks| _ = marks.changes().fetch_add(1, SeqCst));
    }

    pub fn close(self, database: &Descriptor, deletes: bool) -> Result<()> {
        if deletes {
            // One that is left is emptied by its next user.
            let _ = fs::remove_file(&self.path);
        }
        let left = self.marks.map_or(Ok(()), |marks| marks.leave(database));
        database.release(WAL_USERS).and(left)
    }
}
