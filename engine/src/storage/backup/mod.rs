//! A copy of a data directory that is taken while others write.
//!
//! 1. The log is kept from its start on, and copied as it grows.
//! 2. Each file is copied in whatever state it is, under a name of the backup's own. A file is known by its
//!    inode and its number in the log, so a rename does not disturb its copy. An unlogged one is copied
//!    again after a rename, which has put all its changes on disk.
//! 3. When every file of the directory has a copy, the names and the log's tail are noted together, under
//!    the directory's lock. That is the moment that the backup shows.
//! 4. The log is replayed onto the copies, which mends what was torn, and they get their names.
//! 5. The manifest is written. Until then it says that the backup is unfinished.

mod log_copy;
mod manifest;
mod target;

pub use manifest::{ensure_finished, put_to_use, verify};

use super::directory::mark::Mark;
use super::directory::small_file::{self, sync, write_at};
use super::directory::sums_file::{SumsFile, each_with_data};
use super::directory::{LockedDirectory, RegistryEntry};
use super::found_file::FoundFile;
use super::parts::Storage;
use super::redo::recover;
use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::slots::OwnedSlot;
use crate::sys::write_out::start_write_out;
use log_copy::LogCopy;
use nix::fcntl::{AtFlags, OFlag, PosixFadviseAdvice, posix_fadvise, renameat};
use nix::unistd::linkat;
use pagepool_shmem::FileIdentity;
use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use target::Target;

const CHUNK_BYTES: usize = 256 << 10;
/// The disk is set to work after so many bytes, so that the last sync does not hold up others' for long.
const WRITE_OUT_BYTES: u64 = 4 << 20;
/// Times that new files are copied with the directory unlocked. More would never end if they keep coming.
const UNLOCKED_ROUNDS: usize = 3;

/// What a backup has.
#[derive(Debug, Default)]
pub struct Summary {
    /// Files of relations that were logged.
    pub logged: usize,
    /// The others.
    pub unlogged: usize,
    /// Their lengths together.
    pub bytes: u64,
    /// Names that are not those of regular files, and were left out.
    pub skipped: Vec<String>,
}

/// What a copy is of: a file, and its number in the log. A file that gets another is copied again.
type Source = (FileIdentity, Option<u64>);

/// A name in the data directory.
struct Listed {
    name: String,
    identity: FileIdentity,
    /// Its hidden files go by this name, which for a hard link is another.
    logged_name: String,
    mark: Option<Mark>,
    bytes: u64,
}

impl Listed {
    fn at(directory: &LockedDirectory<'_>, name: &str) -> Result<Option<Self>> {
        FoundFile::at(directory.dir(), name)?.map_or(Ok(None), |found| {
            let (identity, mark) = (found.identity, directory.mark_of(name, &found)?);
            let bytes = found.metadata.len().min(found.metadata.blocks() * 512);
            let logged = directory.registry().of_inode(identity.into());
            let logged_name = logged.map_or(name, |it| &it.name).to_owned();
            Ok(Some(Self { name: name.to_owned(), identity, logged_name, mark, bytes }))
        })
    }

    fn source(&self) -> Source {
        (self.identity, self.mark.map(|mark| mark.number))
    }

    fn has_sums(&self) -> bool {
        self.mark.is_some_and(|mark| mark.checksum_page_size.is_some())
    }
}

/// The relations' files. It fails if a logged one is not among them.
fn list(directory: &LockedDirectory<'_>) -> Result<(Vec<Listed>, Vec<String>)> {
    directory.ensure_settled()?;
    let (mut files, mut skipped) = (Vec::new(), Vec::new());
    for name in small_file::list_relation_files(directory.dir(), "")? {
        match Listed::at(directory, &name)? {
            Some(file) => files.push(file),
            None => skipped.push(name),
        }
    }
    let found =
        HashMap::<&str, _>::from_iter(files.iter().map(|file| (&*file.name, file.identity.into())));
    for logged in
        directory.registry().entries().filter(|it| found.get(&*it.name) != Some(&it.inode))
    {
        directory.ensure_not_moved(&logged.name)?;
        if !found.contains_key(&*logged.name) {
            directory.ensure_not_missing(&logged.name)?;
        }
    }
    // The first name of a file gets its hidden files.
    files.sort_by_key(|file| file.name != file.logged_name);
    Ok((files, skipped))
}

struct Backup<'a> {
    slot: &'a OwnedSlot,
    storage: &'a Storage,
    to: &'a DataDir,
    log: LogCopy<'a>,
    /// The name that each copy has until the end.
    copies: HashMap<Source, String>,
    /// The name that each copy's file had when that was begun.
    copied_as: Vec<(Source, String)>,
    done: u64,
    due: u64,
    progress: &'a mut dyn FnMut(u64, u64),
}

/// Copies the data directory to `path`, which is empty or does not exist. `prepare` writes dirty pages,
/// `add_settings` puts the files of the daemon's settings there, and `progress` gets the bytes done and due.
pub fn take(
    (slot, storage): (&OwnedSlot, &Storage),
    path: &Path,
    (prepare, add_settings): (impl Fn() -> Result<()>, impl Fn(&DataDir) -> Result<()>),
    progress: &mut dyn FnMut(u64, u64),
) -> Result<Summary> {
    let target = Target::prepare(path)?;
    let to = target.dir();
    prepare()?;
    let log = LogCopy::begin(slot, &storage.redo, to)?;
    let summary = Backup {
        slot,
        storage,
        to,
        log,
        copies: HashMap::new(),
        copied_as: Vec::new(),
        done: 0,
        due: 0,
        progress,
    }
    .run()?;
    recover(to, &mut |_, _| ())?;
    add_settings(to)?;
    manifest::write(to)?;
    target.keep();
    Ok(summary)
}

impl Backup<'_> {
    fn run(mut self) -> Result<Summary> {
        let (slot, storage, mut round) = (self.slot, self.storage, 0);
        let (files, skipped, end) = loop {
            round += 1;
            let directory = storage.directory.lock()?;
            let (files, skipped) = slot.while_syncing(|| list(&directory))?;
            self.discard_copies_from_before_a_rename(&files)?;
            let new =
                Vec::from_iter(files.iter().filter(|it| !self.copies.contains_key(&it.source())));
            self.due = self.done + new.iter().map(|file| file.bytes).sum::<u64>();
            if new.is_empty() || round > UNLOCKED_ROUNDS {
                slot.while_syncing(|| {
                    new.iter().try_for_each(|it| self.copy(it, self.open(&directory, it)?))
                })?;
                if files.iter().all(|file| self.copies.contains_key(&file.source())) {
                    break (files, skipped, storage.redo.tail());
                }
                continue;
            }
            drop(directory);
            (self.progress)(self.done, self.due);
            for file in new {
                let opened = self.open(&storage.directory.lock()?, file)?;
                self.copy(file, opened)?;
            }
        };
        let Self { log, copies, to, due: of_files, progress, .. } = self;
        let progress = &mut |done, due| progress(of_files + done, of_files + due);
        let entry = |file: &Listed| {
            let name = copies[&file.source()].clone();
            Some(RegistryEntry { name, inode: Default::default(), mark: file.mark? })
        };
        if let Some(copy) =
            log.finish(end, &Vec::from_iter(files.iter().filter_map(entry)), progress)?
        {
            let name =
                files.iter().find(|file| copies[&file.source()] == copy).map(|file| &*file.name);
            let problem = format!(
                "was given up, since another program has changed the file {:?}",
                name.unwrap_or_default()
            );
            return Err(Error::Backup { dir: to.path().to_owned(), problem });
        }
        Ok(Summary { skipped, ..give_names(to, &files, copies)? })
    }

    fn discard_copies_from_before_a_rename(&mut self, files: &[Listed]) -> Result<()> {
        let names = HashSet::<_>::from_iter(files.iter().map(|it| (it.source(), &*it.name)));
        let latest =
            HashMap::<_, _>::from_iter(self.copied_as.iter().map(|(it, name)| (*it, &**name)));
        let renamed = latest
            .into_iter()
            .filter(|it @ ((_, number), _)| number.is_none() && !names.contains(it));
        let mut outdated = renamed.filter_map(|(source, _)| self.copies.remove(&source));
        outdated.try_for_each(|copy| small_file::remove(self.to, &copy))
    }

    /// The file and its checksums, unless the name means another by now.
    fn open(&self, directory: &LockedDirectory<'_>, file: &Listed) -> Result<Vec<File>> {
        if self.copies.contains_key(&file.source())
            || Listed::at(directory, &file.name)?.is_none_or(|now| {
                now.source() != file.source() || now.logged_name != file.logged_name
            })
        {
            return Ok(Vec::new());
        }
        let names =
            [Some(file.name.clone()), file.has_sums().then(|| SumsFile::name(&file.logged_name))];
        let open = |name: String| {
            let opened = directory.dir().open_file(name.as_bytes(), OFlag::O_RDONLY);
            opened.map_err(|source| {
                let source =
                    if name == file.name { source } else { SumsFile::with_way_out(source) };
                Error::io("open", directory.dir().path().join(name), source)
            })
        };
        names.into_iter().flatten().map(open).collect()
    }

    fn copy(&mut self, file: &Listed, opened: Vec<File>) -> Result<()> {
        let name = format!("pagepool.part.{}", self.copied_as.len());
        for (from, to) in opened.iter().zip([name.clone(), SumsFile::name(&name)]) {
            self.copy_bytes(from, &to).map_err(|source| match source.downcast::<Error>() {
                Ok(of_log) => of_log,
                Err(source) => Error::io("make the copy", self.to.path().join(&file.name), source),
            })?;
        }
        if !opened.is_empty() {
            self.copies.insert(file.source(), name);
            self.copied_as.push((file.source(), file.name.clone()));
        }
        Ok(())
    }

    /// Not by `copy_file_range`, since blocks that the two shared would make the original need new ones.
    fn copy_bytes(&mut self, from: &File, name: &str) -> io::Result<()> {
        let to =
            self.to.open_file(name.as_bytes(), OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL)?;
        if self.slot.segment().header.direct_io.load(SeqCst) != 0 {
            // What an earlier reader left in the kernel's cache may be older than the disk.
            posix_fadvise(from, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
        }
        // What it grows by from now on is in the log, or is no part of the promise.
        let (metadata, mut unwritten) = (from.metadata()?, 0);
        each_with_data(from, 0..metadata.len(), CHUNK_BYTES, |number, chunk| {
            let offset = number * CHUNK_BYTES as u64;
            let chunk = &chunk[..(metadata.len() - offset).min(CHUNK_BYTES as u64) as usize];
            write_at(&to, offset, chunk)?;
            (self.done, unwritten) =
                (self.done + chunk.len() as u64, unwritten + chunk.len() as u64);
            if unwritten >= WRITE_OUT_BYTES {
                start_write_out(&to);
                unwritten = 0;
            }
            (self.progress)(self.done.min(self.due), self.due);
            self.log.catch_up().map_err(io::Error::other)
        })?;
        to.set_len(metadata.len()).and_then(|()| to.set_permissions(metadata.permissions()))
    }
}

/// Syncs the copies of `files` and gives them their names and marks, and deletes the other copies.
fn give_names(to: &DataDir, files: &[Listed], copies: HashMap<Source, String>) -> Result<Summary> {
    let (mut summary, mut named) = (Summary::default(), HashMap::<Source, &str>::new());
    for file in files {
        let (name, copy) = (&*file.name, &copies[&file.source()]);
        let mut give = || {
            if let Some(first) = named.get(&file.source()) {
                return Ok(linkat(to, *first, to, name, AtFlags::empty())?);
            }
            let sums = file.has_sums().then(|| (SumsFile::name(copy), SumsFile::name(name)));
            for (copy, name) in [(copy.clone(), name.to_owned())].into_iter().chain(sums) {
                sync(&to.open_file(copy.as_bytes(), OFlag::O_RDONLY)?)?;
                renameat(to, &*copy, to, &*name)?;
            }
            named.insert(file.source(), name);
            summary.bytes += to.open_file(name.as_bytes(), OFlag::O_RDONLY)?.metadata()?.len();
            *if file.mark.is_some() { &mut summary.logged } else { &mut summary.unlogged } += 1;
            let mark = file.mark.map(|mark| Mark::new(mark.checksum_page_size));
            mark.iter().try_for_each(|mark| mark.write(to, name)).map_err(io::Error::other)
        };
        give().map_err(|source| Error::io("write", to.path().join(name), source))?;
    }
    let kept = HashSet::<&Source>::from_iter(named.keys());
    for (_, copy) in copies.iter().filter(|(source, _)| !kept.contains(source)) {
        small_file::remove(to, copy)
            .and_then(|()| small_file::remove(to, &SumsFile::name(copy)))?;
    }
    Ok(summary)
}
