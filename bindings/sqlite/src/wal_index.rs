//! The WAL index: the usual `-shm` file, which only our connections map while they have seats.

use crate::descriptor::{Descriptor, Hold, set_mode_if_empty};
use crate::failure::{OrCode, Result, busy_unless};
use crate::ffi;
use crate::locks::WAL_USERS;
use memmap2::{MmapOptions, MmapRaw};
use nix::unistd::geteuid;
use pagepool_engine::sys::standard_streams::above_streams;
use std::collections::BTreeMap;
use std::ffi::c_int;
use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

pub struct WalIndex {
    file: File,
    path: PathBuf,
    is_writable: bool,
    has_joined: bool,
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
            let mut options = File::options();
            options.read(true).write(is_writable).create(is_writable);
            options.mode(mode).custom_flags(libc::O_NOFOLLOW);
            above_streams(|| options.open(&path)).map(|file| (file, is_writable))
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
        let code = if self.is_writable { ffi::OK } else { ffi::READONLY };
        if !self.regions.contains_key(&number) {
            let offset = number * size;
            if self.file.metadata().or_code(ffi::IOERR_SHMSIZE)?.len() < (offset + size) as u64 {
                if !may_grow {
                    return Ok((std::ptr::null_mut(), code));
                }
                // Reserved now, since a full disk would otherwise be a SIGBUS later.
                nix::fcntl::posix_fallocate(&self.file, offset as _, size as _)
                    .or_code(ffi::IOERR_SHMSIZE)?;
            }
            let mut options = MmapOptions::new();
            options.offset(offset as u64).len(size);
            let mapping = if self.is_writable {
                options.map_raw(&self.file)
            } else {
                options.map_raw_read_only(&self.file)
            };
            self.regions.insert(number, mapping.or_code(ffi::IOERR_SHMMAP)?);
        }
        Ok((self.regions[&number].as_mut_ptr(), code))
    }

    pub fn close(self, database: &Descriptor, deletes: bool) -> Result<()> {
        if deletes {
            // One that is left is emptied by its next user.
            let _ = fs::remove_file(&self.path);
        }
        database.release(WAL_USERS)
    }
}
