//! The WAL index: the usual `-shm` file, which only our connections map while they have seats.

use crate::descriptor::{Descriptor, Hold};
use crate::failure::{OrCode, Result, busy_unless};
use crate::ffi::{IOERR_SHMMAP, IOERR_SHMOPEN};
use crate::locks::WAL_USERS;
use memmap2::{MmapOptions, MmapRaw};
use nix::unistd::geteuid;
use pagepool_engine::sys::standard_streams::above_streams;
use std::collections::BTreeMap;
use std::ffi::c_void;
use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

pub struct WalIndex {
    file: File,
    path: PathBuf,
    /// SQLite uses a region only until it unmaps the index or closes the file.
    regions: BTreeMap<usize, MmapRaw>,
}

impl WalIndex {
    pub fn open(database_path: &Path, database: &Descriptor) -> Result<Self> {
        let mut path = database_path.as_os_str().to_owned();
        path.push("-shm");
        let owner = database.file().metadata().or_code(IOERR_SHMOPEN)?;
        let mut options = File::options();
        options
            .read(true)
            .write(true)
            .create(true)
            .mode(owner.mode() & 0o777)
            .custom_flags(libc::O_NOFOLLOW);
        let file = above_streams(|| options.open(&path)).or_code(IOERR_SHMOPEN)?;
        // As SQLite does, so that root leaves nothing that the database's owner cannot open.
        if geteuid().is_root() {
            let _ = fchown(&file, Some(owner.uid()), Some(owner.gid()));
        }
        // The first user empties it, which has SQLite rebuild it from the log. Somebody who is at that
        // now may yet die, so is not waited behind.
        match database.conflict(WAL_USERS)? {
            Some(other) => busy_unless(!other.is_exclusive)?,
            None => {
                busy_unless(database.hold(Hold::Exclusive, WAL_USERS)?)?;
                file.set_len(0)
                    .or_code(IOERR_SHMOPEN)
                    .inspect_err(|_| _ = database.release(WAL_USERS))?;
            }
        }
        busy_unless(database.hold(Hold::Shared, WAL_USERS)?)?;
        Ok(Self { file, path: path.into(), regions: BTreeMap::new() })
    }

    /// The address of a region; null if the file is too short for it and may not grow.
    pub fn region(&mut self, number: usize, size: usize, may_grow: bool) -> Result<*mut c_void> {
        if !self.regions.contains_key(&number) {
            let offset = number * size;
            if self.file.metadata().or_code(IOERR_SHMMAP)?.len() < (offset + size) as u64 {
                if !may_grow {
                    return Ok(std::ptr::null_mut());
                }
                // Reserved now, since a full disk would otherwise be a SIGBUS later.
                nix::fcntl::posix_fallocate(&self.file, offset as _, size as _)
                    .or_code(IOERR_SHMMAP)?;
            }
            let mapping = MmapOptions::new().offset(offset as u64).len(size).map_raw(&self.file);
            self.regions.insert(number, mapping.or_code(IOERR_SHMMAP)?);
        }
        Ok(self.regions[&number].as_mut_ptr().cast())
    }

    pub fn close(self, database: &Descriptor, deletes: bool) -> Result<()> {
        if deletes {
            // One that is left is emptied by its next user.
            let _ = fs::remove_file(&self.path);
        }
        database.release(WAL_USERS)
    }
}
