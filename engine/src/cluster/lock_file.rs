//! `pagepool.lock`. Its text names the segment that serves the directory. A lock on its first byte
//! shows a live daemon, and one on the second a restart. Each segment has a range of bytes whose
//! locks show its live backends.

use super::data_dir::DataDir;
use crate::error::{Error, Result};
use crate::sys::file_lock;
use crate::sys::file_lock::{HeldLock, Kind};
use crate::sys::identity::{identity, times};
use nix::fcntl::OFlag;
use pagepool_shmem::FileIdentity;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};

const NAME: &str = "pagepool.lock";
const FORMAT: &str = "pagepool lock file, format 1, segment ";
const DAEMON_BYTE: Range<u64> = 0..1;
const RESTART_BYTE: Range<u64> = 1..2;

/// An open lock file. Its own descriptor holds no lock.
#[derive(Debug)]
pub struct LockFile {
    file: File,
    identity: FileIdentity,
    dir: DataDir,
}

/// Clients of a retired segment may linger, so each segment locks bytes of its own.
fn backend_bytes(token: u64) -> Range<u64> {
    let start = ((token & ((1 << 46) - 1)) + 1) << 16;
    start..start + (1 << 16)
}

impl LockFile {
    /// Its name in the data directory.
    pub const NAME: &str = NAME;
    /// A token of no segment, which says that the last one did not end cleanly.
    pub const LOST_SEGMENT: u64 = 0;

    /// Opens the lock file, making it if need be.
    pub fn create(dir: &DataDir) -> Result<Self> {
        Self::open_with(dir, OFlag::O_CREAT)
    }

    /// Opens an existing lock file.
    pub fn open(dir: &DataDir) -> Result<Self> {
        Self::open_with(dir, OFlag::empty())
    }

    fn open_with(dir: &DataDir, flags: OFlag) -> Result<Self> {
        let open = || {
            let file = dir.open_file(NAME.as_bytes(), flags | OFlag::O_RDWR)?;
            io::Result::Ok(Self { identity: identity(&file)?, file, dir: dir.clone() })
        };
        open().map_err(|source| Error::io("open", dir.path().join(NAME), source))
    }

    fn failed(&self, action: &'static str) -> impl FnOnce(io::Error) -> Error {
        move |source| Error::io(action, self.dir.path().join(NAME), source)
    }

    /// The same file under a new open file description, even if its name is gone.
    fn reopen(&self) -> io::Result<File> {
        match self.dir.open_file(NAME.as_bytes(), OFlag::O_RDWR) {
            Ok(file) if identity(&file)? == self.identity => Ok(file),
            _ => file_lock::reopen(&self.file),
        }
    }

    /// Its device and inode number.
    pub fn inode(&self) -> (u64, u64) {
        (self.identity.device, self.identity.inode)
    }

    /// Whether the file has been deleted.
    pub fn is_removed(&self) -> bool {
        self.file.metadata().is_ok_and(|it| it.nlink() == 0)
    }

    /// Becomes the directory's one daemon, unless it has one.
    pub fn try_lock_daemon(&self) -> Result<Option<HeldLock>> {
        self.hold(Kind::Exclusive, DAEMON_BYTE)
    }

    fn hold(&self, kind: Kind, bytes: Range<u64>) -> Result<Option<HeldLock>> {
        HeldLock::with_descriptor(|| self.reopen(), kind, bytes).map_err(self.failed("lock"))
    }

    /// Whether a daemon holds the directory.
    pub fn daemon_is_alive(&self) -> Result<bool> {
        file_lock::is_locked(&self.file, DAEMON_BYTE).map_err(self.failed("probe"))
    }

    /// Says, while the lock is held, that a daemon which stops is about to be started again.
    pub fn announce_restart(&self) -> Result<Option<HeldLock>> {
        self.hold(Kind::Shared, RESTART_BYTE)
    }

    /// Whether [`LockFile::announce_restart`] is in force.
    pub(crate) fn is_restarting(&self) -> bool {
        file_lock::is_locked(&self.file, RESTART_BYTE).unwrap_or(false)
    }

    /// For a backend of the segment `token`: keeps every other segment off the directory. `None` if
    /// the directory has been taken from that segment.
    pub(crate) fn keep_for(&self, token: u64) -> Result<Option<HeldLock>> {
        let held = self.hold(Kind::Shared, backend_bytes(token))?;
        Ok(if self.token()? == Some(token) { held } else { None })
    }

    /// Takes the directory from the segment `token`, unless one of its backends lives.
    pub fn try_take_from(&self, token: u64) -> Result<bool> {
        let Some(_no_backends) = self.hold(Kind::Exclusive, backend_bytes(token))? else {
            return Ok(false);
        };
        self.set_token(Some(Self::LOST_SEGMENT)).map(|()| true)
    }

    /// The segment that serves the directory, unless the last one was retired.
    pub fn token(&self) -> Result<Option<u64>> {
        let mut bytes = [0; 128];
        let length = self.file.read_at(&mut bytes, 0).map_err(self.failed("read"))?;
        let text = String::from_utf8_lossy(&bytes[..length]);
        // A power cut can leave zeros, and it leaves no segment.
        let text = text.trim_matches(['\0', '\n']);
        match text.strip_prefix(FORMAT).map(|token| u64::from_str_radix(token, 16)) {
            Some(Ok(token)) => Ok(Some(token)),
            _ if text.is_empty() => Ok(None),
            _ => Err(self.failed("read")(io::Error::other(
                "it is damaged or of a later format; if no pagepool process is running, remove it",
            ))),
        }
    }

    /// Records which segment serves the directory.
    pub fn set_token(&self, token: Option<u64>) -> Result<()> {
        let line = |token: u64| format!("{FORMAT}{token:016x}\n");
        // Not an empty file, since the next start needs its space even if the disk is full by then.
        let text = token.map_or_else(|| "\n".repeat(line(0).len()), line);
        self.file.write_all_at(text.as_bytes(), 0).map_err(self.failed("write"))
    }

    pub(crate) fn identity(&self) -> FileIdentity {
        self.identity
    }

    /// When the file last changed, in nanoseconds. No copy of it can keep this.
    pub(crate) fn change_time(&self) -> Result<u64> {
        let metadata = self.file.metadata().map_err(self.failed("examine"))?;
        Ok(times(&metadata).changed)
    }
}
