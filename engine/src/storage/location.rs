//! Where a relation's file is.

use crate::cluster::{DataDir, TEMPORARY_LABEL};
use crate::error::{Error, Result};
use nix::fcntl::OFlag;
use pagepool_shmem::limits::{MAX_FILE_NAME, MAX_PATH};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// It leaves room for the prefixes of a mark and of an overflow fork.
pub(crate) const MAX_LOGGED_NAME: usize = 237;
const OVERFLOW_PREFIX: &str = ".overflow.";

/// A name that stays inside the data directory, or an absolute path with no link in it.
#[derive(Clone, Debug)]
pub struct Location {
    pub(crate) bytes: Box<[u8]>,
    /// For messages.
    pub label: Box<str>,
}

impl Location {
    /// A relation of the data directory, if `name` may be one's.
    pub fn name(name: &str) -> Result<Self> {
        let reason = if name.is_empty() || name.len() > MAX_FILE_NAME {
            "a name has 1 to 255 bytes"
        } else if name.contains('/') {
            "a name has no `/`; open a file outside the data directory by its path"
        } else if name.contains(char::is_control) {
            "a name has no control characters"
        } else if name.starts_with('.') || name.to_ascii_lowercase().starts_with("pagepool.") {
            "names that start with `.` or `pagepool.` are kept for the daemon's own files"
        } else {
            return Ok(Self { bytes: name.as_bytes().into(), label: name.into() });
        };
        Err(Error::InvalidRelation { name: name.chars().take(MAX_FILE_NAME).collect(), reason })
    }

    /// An existing file, anywhere.
    pub fn path(path: &Path) -> Result<Self> {
        let label = path.to_string_lossy();
        let absolute = path.canonicalize().map_err(|source| match source.kind() {
            ErrorKind::NotFound => Error::NotFound { relation: label.to_string() },
            _ => Error::io("open", path, source),
        })?;
        Self::absolute(absolute, &label)
    }

    /// As [`Location::path`], for a file that may be gone, and its directories too.
    pub(crate) fn former_path(path: &Path) -> Result<Self> {
        let whole = std::path::absolute(path).map_err(|source| Error::io("open", path, source))?;
        let resolve = |start: &Path| {
            let rest = whole.strip_prefix(start).ok()?.components();
            Some(start.canonicalize().ok()?.components().chain(rest).collect())
        };
        let resolved = whole.ancestors().find_map(resolve);
        Self::absolute(resolved.unwrap_or(whole), &path.to_string_lossy())
    }

    /// The fork that the file `name` of the data directory is, if it is one.
    pub(crate) fn of_file(name: &str) -> Option<Self> {
        match name.strip_prefix(OVERFLOW_PREFIX) {
            Some(main) => Self::name(main).and_then(|main| main.overflow()).ok(),
            None => Self::name(name).ok(),
        }
    }

    fn absolute(absolute: PathBuf, label: &str) -> Result<Self> {
        let location =
            Self { bytes: absolute.into_os_string().into_vec().into(), label: label.into() };
        if location.bytes.len() > MAX_PATH {
            return Err(location.invalid("its absolute path is longer than 1020 bytes"));
        }
        Ok(location)
    }

    pub(crate) fn temporary() -> Self {
        Self { bytes: [].into(), label: TEMPORARY_LABEL.into() }
    }

    /// Where the overflow fork of this relation is.
    pub fn overflow(&self) -> Result<Self> {
        if !self.is_name() || self.bytes.starts_with(b".") {
            return Err(self.invalid("only a relation with a name has an overflow fork"));
        }
        if OVERFLOW_PREFIX.len() + self.bytes.len() > MAX_FILE_NAME {
            return Err(
                self.invalid("a relation with an overflow fork has a name of up to 245 bytes")
            );
        }
        let name = format!("{OVERFLOW_PREFIX}{}", self.label);
        Ok(Self { bytes: name.as_bytes().into(), label: name.into() })
    }

    /// The names of the files of both forks of the relation `name`.
    pub(crate) fn fork_names(name: &str) -> [String; 2] {
        [name.to_owned(), format!("{OVERFLOW_PREFIX}{name}")]
    }

    /// The relation that has the file `name` as one of its forks.
    pub(crate) fn main_of(name: &str) -> &str {
        name.strip_prefix(OVERFLOW_PREFIX).unwrap_or(name)
    }

    /// Whether a file of this name can be logged.
    pub(crate) fn can_be_logged(name: &str) -> bool {
        Self::of_file(name).is_some() && Self::main_of(name).len() <= MAX_LOGGED_NAME
    }

    /// The relation that has the file `path`, and whether that is its overflow fork. `None` for a
    /// file outside `dir`.
    pub fn fork_at<'p>(dir: &DataDir, path: &'p [u8]) -> Option<(&'p str, bool)> {
        let name = Self::file_name_at(dir, path)?;
        Some(name.strip_prefix(OVERFLOW_PREFIX).map_or((name, false), |main| (main, true)))
    }

    /// The name in `dir` of the file `path`. `None` for a file outside it.
    pub(crate) fn file_name_at<'p>(dir: &DataDir, path: &'p [u8]) -> Option<&'p str> {
        str::from_utf8(dir.shorten(path)).ok().filter(|name| !name.contains('/'))
    }

    pub(crate) fn is_name(&self) -> bool {
        self.bytes.first().is_some_and(|&first| first != b'/')
    }

    /// The error that says why this cannot be used.
    pub fn invalid(&self, reason: &'static str) -> Error {
        Error::InvalidRelation { name: self.label.to_string(), reason }
    }
}

/// What a handle on an existing file permits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// Pins and share latches only. The file need not be writable.
    ReadOnly,
    /// Everything.
    ReadWrite,
}

impl Access {
    pub(crate) fn flags(self) -> OFlag {
        match self {
            Access::ReadOnly => OFlag::O_RDONLY,
            Access::ReadWrite => OFlag::O_RDWR,
        }
    }
}
