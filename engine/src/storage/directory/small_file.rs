//! The directory's own small files, which have a line of JSON and a line with its checksum.

use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::storage::location::Location;
use crate::sys::faults;
use nix::dir::Dir;
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, renameat};
use nix::sys::stat::fstatat;
use nix::unistd::{UnlinkatFlags, unlinkat};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::{self, ErrorKind, Read};

/// A backup's manifest is the largest.
const MAX_BYTES: u64 = 1 << 30;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

#[derive(Deserialize)]
pub(in crate::storage) struct Version {
    pub(in crate::storage) format: u32,
}

pub(in crate::storage) fn ensure_format(found: u32, latest: u32) -> io::Result<()> {
    let problem = || {
        format!("it has format {found} and this release reads up to {latest}; use a later release")
    };
    if (1..=latest).contains(&found) { Ok(()) } else { Err(io::Error::other(problem())) }
}

pub(super) fn text(format: u32, content: &impl Serialize) -> io::Result<String> {
    Ok(sealed(&serde_json::to_string(&Versioned { format, content })?))
}

fn sealed(json: &str) -> String {
    format!("{json}\n{:08x}\n", crc32c::crc32c(json.as_bytes()))
}

/// Its format, which is `latest` or an earlier one, and its content. `None` if there is no such file.
pub(in crate::storage) fn read<T: DeserializeOwned>(
    dir: &DataDir,
    name: &str,
    latest: u32,
) -> Result<Option<(u32, T)>> {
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
    if let Ok(Version { format }) = serde_json::from_str(json) {
        ensure_format(format, latest)
            .map_err(|source| Error::io("read", dir.path().join(name), source))?;
    }
    serde_json::from_str(json)
        .map(|it: Versioned<T>| Some((it.format, it.content)))
        .map_err(|_| Error::LogUnusable { problem: format!("{name:?} is damaged") })
}

/// Writes it durably, by way of the file `draft`. The old file becomes the next draft, so that a full disk
/// cannot keep the log from being recycled. Only one at a time may call this for a directory.
pub(in crate::storage) fn write(
    dir: &DataDir,
    name: &str,
    draft: &str,
    (format, content): (u32, &impl Serialize),
) -> Result<()> {
    let write = || {
        let text = text(format, content)?;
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

pub(in crate::storage) fn write_at(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    crate::storage::io::write_all(file, offset, &mut [io::IoSlice::new(bytes)])
}

pub(in crate::storage) fn sync(file: &File) -> io::Result<()> {
    faults::perform(faults::Operation::Sync, file, || file.sync_data())
}

pub(in crate::storage) fn sync_directory(dir: &DataDir) -> Result<()> {
    sync(dir.file()).map_err(|source| Error::io("sync", dir.path(), source))
}

/// It need not exist.
pub(in crate::storage) fn remove(dir: &DataDir, name: &str) -> Result<()> {
    match unlinkat(dir, name, UnlinkatFlags::NoRemoveDir) {
        Ok(()) | Err(Errno::ENOENT | Errno::ENAMETOOLONG) => Ok(()),
        Err(errno) => Err(Error::io("remove", dir.path().join(name), errno)),
    }
}

/// That of `name`, if it is a regular file.
pub(in crate::storage) fn inode_number(dir: &DataDir, name: &str) -> Option<u64> {
    let found = fstatat(dir, name, AtFlags::AT_SYMLINK_NOFOLLOW).ok()?;
    (found.st_mode & libc::S_IFMT == libc::S_IFREG).then_some(found.st_ino)
}

pub(crate) fn is_file(dir: &DataDir, name: &str) -> bool {
    inode_number(dir, name).is_some()
}

/// As [`list`], but only the names that a relation's file can have.
pub(crate) fn list_relation_files(dir: &DataDir, prefix: &str) -> Result<Vec<String>> {
    let mut names = list(dir, prefix)?;
    names.retain(|name| Location::of_file(name).is_some());
    Ok(names)
}

/// What follows `prefix` in the directory's names, in order.
pub(crate) fn list(dir: &DataDir, prefix: &str) -> Result<Vec<String>> {
    let list = || {
        let mut names = Vec::new();
        for entry in
            Dir::from_fd(dir.open_file(b".", OFlag::O_RDONLY | OFlag::O_DIRECTORY)?.into())?.iter()
        {
            let entry = entry?;
            let name = entry.file_name().to_str().ok().filter(|name| ![".", ".."].contains(name));
            names.extend(name.and_then(|name| name.strip_prefix(prefix)).map(str::to_owned));
        }
        names.sort();
        io::Result::Ok(names)
    };
    list().map_err(|source| Error::io("list", dir.path(), source))
}
