//! `pagepool.backup`, which lists the files of a backup that no daemon has been started in yet.

use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::storage::directory::small_file::{self, sync, sync_directory};
use crate::storage::directory::sums_file::{self, each_with_data};
use crate::storage::location::Location;
use nix::fcntl::OFlag;
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::{self, ErrorKind};
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub(super) const NAME: &str = "pagepool.backup";
const DRAFT: &str = "pagepool.backup-draft";
const FORMAT: u32 = 1;
const CHUNK_BYTES: usize = 64 << 10;

#[derive(Serialize, Deserialize)]
struct Manifest {
    files: Vec<Part>,
}

#[derive(Serialize, Deserialize)]
struct Part {
    name: String,
    length: u64,
    digest: u64,
}

/// Zeros do not count, so it is the same with holes and without.
fn digest(file: &File) -> io::Result<u64> {
    let mut digest = 0u64;
    each_with_data(file, 0..u64::MAX, CHUNK_BYTES, |number, chunk| {
        if chunk.iter().any(|&byte| byte != 0) {
            digest = digest.wrapping_add(xxh3_64_with_seed(chunk, number));
        }
        Ok(())
    })?;
    Ok(digest)
}

/// An empty manifest is that of an unfinished backup. It fails if there is one already.
pub(super) fn begin(dir: &DataDir) -> io::Result<()> {
    let file = dir.open_file(NAME.as_bytes(), OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL)?;
    sync(&file).and_then(|()| sync(dir.file()))
}

/// For a backup whose files are all on disk.
pub(super) fn write(dir: &DataDir) -> Result<()> {
    let is_part = |name: &String| {
        Location::of_file(name.strip_prefix(sums_file::PREFIX).unwrap_or(name)).is_some()
    };
    let describe = |name: String| {
        let file = dir.open_file(name.as_bytes(), OFlag::O_RDONLY);
        let facts = file.and_then(|file| Ok((file.metadata()?.len(), digest(&file)?)));
        let (length, digest) =
            facts.map_err(|source| Error::io("read", dir.path().join(&name), source))?;
        Ok(Part { name, length, digest })
    };
    let names = small_file::list(dir, "")?
        .into_iter()
        .filter(|it| is_part(it) && small_file::is_file(dir, it));
    let manifest = Manifest { files: names.map(describe).collect::<Result<_>>()? };
    small_file::write(dir, NAME, DRAFT, (FORMAT, &manifest))
        .and_then(|()| small_file::remove(dir, DRAFT))
}

fn read(dir: &DataDir) -> Result<Option<Manifest>> {
    match small_file::read(dir, NAME, FORMAT) {
        Err(Error::LogUnusable { .. }) => {
            let problem =
                format!("is unfinished, or its {NAME} is damaged; remove it and take another");
            Err(Error::Backup { dir: dir.path().to_owned(), problem })
        }
        manifest => Ok(manifest?.map(|(_, manifest)| manifest)),
    }
}

/// What is wrong with each file, by its length or with `reads` by all its bytes.
fn problems(dir: &DataDir, manifest: &Manifest, reads: bool) -> Vec<String> {
    let problem = |Part { name, length, digest: expected }: &Part| {
        let file = dir.open_file(name.as_bytes(), OFlag::O_RDONLY);
        match file.and_then(|it| {
            Ok(it.metadata()?.len() == *length && (!reads || digest(&it)? == *expected))
        }) {
            Ok(true) => None,
            Ok(false) => Some(format!("{name:?} is not as it was when the backup was taken")),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Some(format!("{name:?} is missing"))
            }
            Err(error) => Some(format!("{name:?} cannot be read: {error}")),
        }
    };
    manifest.files.iter().filter_map(problem).collect()
}

/// Fails if `dir` is a backup that was cut off.
pub fn ensure_finished(dir: &DataDir) -> Result<()> {
    read(dir).map(drop)
}

/// If `dir` is a backup: how many files it has, and what is wrong with them.
pub fn verify(dir: &DataDir) -> Result<Option<(usize, Vec<String>)>> {
    Ok(read(dir)?.map(|manifest| (manifest.files.len(), problems(dir, &manifest, true))))
}

/// Before a daemon starts: makes a backup an ordinary data directory, unless it lacks a part.
pub fn put_to_use(dir: &DataDir) -> Result<()> {
    let Some(manifest) = read(dir)? else { return Ok(()) };
    if let Some(first) = problems(dir, &manifest, false).first() {
        let problem = format!(
            "is not whole: {first}; copy it again, with the names that start with a dot, or remove {NAME} to take it as it is"
        );
        return Err(Error::Backup { dir: dir.path().to_owned(), problem });
    }
    small_file::remove(dir, NAME).and_then(|()| sync_directory(dir))
}
