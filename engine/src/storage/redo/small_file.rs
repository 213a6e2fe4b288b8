//! The log's small files: a line of JSON and a line with its checksum, replaced in one step.

use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::sys::faults;
use crate::sys::standard_streams::StreamsPlugged;
use nix::errno::Errno;
use nix::fcntl::{OFlag, renameat};
use nix::unistd::{UnlinkatFlags, unlinkat};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};

/// Of all the files of the log, the marks and the checksums.
pub(super) const FORMAT: u32 = 1;
const MAX_BYTES: u64 = 4096;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

#[derive(Deserialize)]
struct Anything {}

fn sealed(json: &str) -> String {
    format!("{json}\n{:08x}\n", crc32c::crc32c(json.as_bytes()))
}

/// `None` if there is no such file.
pub(super) fn read<T: DeserializeOwned>(dir: &DataDir, name: &str) -> Result<Option<T>> {
    let mut bytes = Vec::new();
    match dir.open_file(name.as_bytes(), OFlag::O_RDONLY) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidFilename) => {
            return Ok(None);
        }
        file => file
            .and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes))
            .map_err(|source| Error::io("read", dir.path().join(name), source))?,
    };
    let text = String::from_utf8_lossy(&bytes);
    let json = text.lines().next().filter(|json| sealed(json) == text).unwrap_or_default();
    match serde_json::from_str::<Versioned<Anything>>(json) {
        Ok(Versioned { format, .. }) if format != FORMAT => {
            let problem = format!(
                "it has format {format} and this release reads {FORMAT}; use a later release"
            );
            Err(Error::io("read", dir.path().join(name), io::Error::other(problem)))
        }
        _ => serde_json::from_str(json)
            .map(|it: Versioned<T>| Some(it.content))
            .map_err(|_| Error::LogUnusable { problem: format!("{name:?} is damaged") }),
    }
}

/// Writes it durably, by way of the file `draft`. The old file becomes the next draft, so that a full disk
/// cannot keep the log from being recycled. Only one at a time may call this for a directory.
pub(super) fn write(
    dir: &DataDir,
    name: &str,
    draft: &str,
    content: &impl Serialize,
) -> Result<()> {
    let write = || {
        let text = sealed(&serde_json::to_string(&Versioned { format: FORMAT, content })?);
        // If the last exchange is not on disk, the draft is still the real file there.
        sync(dir.file())?;
        let file = dir.open_file(draft.as_bytes(), OFlag::O_WRONLY | OFlag::O_CREAT)?;
        write_at(&file, 0, text.as_bytes())?;
        file.set_len(text.len() as u64)?;
        sync(&file)?;
        exchange(dir, draft, name).or_else(|_| renameat(dir, draft, dir, name))?;
        sync(dir.file())
    };
    write().map_err(|source| Error::io("write", dir.path().join(name), source))
}

#[cfg(target_env = "gnu")]
fn exchange(dir: &DataDir, one: &str, other: &str) -> nix::Result<()> {
    nix::fcntl::renameat2(dir, one, dir, other, nix::fcntl::RenameFlags::RENAME_EXCHANGE)
}

#[cfg(not(target_env = "gnu"))]
fn exchange(_: &DataDir, _: &str, _: &str) -> nix::Result<()> {
    Err(Errno::ENOSYS)
}

pub(super) fn write_at(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    crate::storage::io::write_all(file, offset, &mut [io::IoSlice::new(bytes)])
}

pub(super) fn sync(file: &File) -> io::Result<()> {
    faults::perform(faults::Operation::Sync, file, || file.sync_data())
}

pub(super) fn sync_directory(dir: &DataDir) -> Result<()> {
    sync(dir.file()).map_err(|source| Error::io("sync", dir.path(), source))
}

/// It need not exist.
pub(super) fn remove(dir: &DataDir, name: &str) -> Result<()> {
    match unlinkat(dir, name, UnlinkatFlags::NoRemoveDir) {
        Ok(()) | Err(Errno::ENOENT | Errno::ENAMETOOLONG) => Ok(()),
        Err(errno) => Err(Error::io("remove", dir.path().join(name), errno)),
    }
}

/// What follows `prefix` in the directory's names, in order.
pub(super) fn list(dir: &DataDir, prefix: &str) -> Result<Vec<String>> {
    let _plugged = StreamsPlugged::now();
    let entries = fs::read_dir(dir.path()).and_then(Iterator::collect::<io::Result<Vec<_>>>);
    let entries = entries.map_err(|source| Error::io("list", dir.path(), source))?;
    let rest =
        |entry: &fs::DirEntry| Some(entry.file_name().to_str()?.strip_prefix(prefix)?.to_owned());
    let mut names = Vec::from_iter(entries.iter().filter_map(rest));
    names.sort();
    Ok(names)
}
