//! The data directory.

use crate::error::{Error, Result};
use crate::sys::gentle_file::GentleFile;
use crate::sys::standard_streams::above_streams;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Bytes of path that a socket address holds.
const MAX_SOCKET_PATH: usize = 107;

const USUAL_FLAGS: OFlag =
    OFlag::O_CLOEXEC.union(OFlag::O_NOFOLLOW).union(OFlag::O_NONBLOCK).union(OFlag::O_NOCTTY);
const MODE: Mode = Mode::S_IRUSR.union(Mode::S_IWUSR);

/// `$PAGEPOOL_DATA`, else `pagepool` under the XDG data home.
pub fn default_data_dir() -> Result<PathBuf> {
    let variable =
        |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let data_home = || {
        let xdg = variable("XDG_DATA_HOME").filter(|path| path.is_absolute());
        xdg.or_else(|| Some(variable("HOME")?.join(".local/share")))
    };
    variable("PAGEPOOL_DATA")
        .or_else(|| Some(data_home()?.join("pagepool")))
        .ok_or(Error::NoDataDir)
}

/// An open data directory. Files are opened relative to it, so it may be renamed meanwhile.
#[derive(Clone, Debug)]
pub struct DataDir(Arc<(File, PathBuf)>);

impl DataDir {
    /// Opens an existing directory.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let open = || {
            let open = || File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path);
            let file = above_streams(open)?;
            io::Result::Ok(Self(Arc::new((file, path.canonicalize()?))))
        };
        open().map_err(|source| Error::io("open the data directory", path, source))
    }

    /// Its absolute path when it was opened.
    pub fn path(&self) -> &Path {
        &self.0.1
    }

    /// `path` from this directory on, if it leads there, and otherwise as it is.
    pub(crate) fn shorten<'p>(&self, path: &'p [u8]) -> &'p [u8] {
        let whole = Path::new(OsStr::from_bytes(path));
        whole.strip_prefix(self.path()).map_or(path, |rest| rest.as_os_str().as_bytes())
    }

    /// A path to `file_name` that fits in a socket address.
    pub fn socket_address(&self, file_name: impl AsRef<Path>) -> PathBuf {
        let direct = self.path().join(&file_name);
        if direct.as_os_str().len() <= MAX_SOCKET_PATH {
            return direct;
        }
        Path::new(&format!("/proc/thread-self/fd/{}", self.0.0.as_raw_fd())).join(file_name)
    }

    pub(crate) fn file(&self) -> &File {
        &self.0.0
    }

    /// Opens a name in the directory, or an absolute path. It follows no link at the last step and
    /// does not wait for the other end of a pipe.
    pub fn open_file(&self, path: &[u8], flags: OFlag) -> io::Result<File> {
        above_streams(|| openat(self, path, flags | USUAL_FLAGS, MODE)).map(File::from)
    }

    /// The same for a file that the program may have locks on, as it may on any relation's.
    pub(crate) fn open_users_file(&self, path: &[u8], flags: OFlag) -> io::Result<GentleFile> {
        GentleFile::open(self, path, flags | USUAL_FLAGS, MODE)
    }
}

impl AsFd for DataDir {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.0.as_fd()
    }
}
