//! `pagepool.registry`: which files are logged. After its header, each line is one transition.
//!
//! Lines are only ever added, so a change costs the same however many files there are, and a backend
//! reads just the lines that it has not seen. Once most are outdated, the file is replaced.

use super::mark::random_number;
use super::small_file::{self, sync, sync_directory, write_at};
use super::transition::{Inode, RegistryEntry, Step, Transition};
use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::storage::found_file::FoundFile;
use crate::sys::space;
use nix::fcntl::{OFlag, renameat};
use pagepool_shmem::crash::{Point, point};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;

pub(in crate::storage) const NAME: &str = "pagepool.registry";
const DRAFT: &str = "pagepool.registry-draft";
const FORMAT: u32 = 1;
pub(super) const MAX_FILES: usize = 1_000_000;
/// More than a rename of two forks with the longest names takes.
const MAX_LINE_BYTES: u64 = 16 << 10;
/// Room that only drops and the ends of transitions may take, so that they work on a full disk.
const RESERVE_BYTES: u64 = 16 << 10;
/// Outdated lines that are never worth replacing the file for.
const SLACK_LINES: usize = 64;

#[derive(Serialize, Deserialize)]
struct Header {
    format: u32,
    /// Tells this file from the one that it has replaced.
    edition: u64,
    /// Its own. If it is another now, the directory is a copy.
    inode: Inode,
    /// Where the log ended when it was made. It has no line about a number that was given up before.
    #[serde(default)]
    made_at: LogPosition,
}

/// The token of a log, and a position in it.
pub(in crate::storage) type LogPosition = (u64, u64);

fn line(content: &impl Serialize) -> io::Result<String> {
    let json = serde_json::to_string(content)?;
    Ok(format!("{:08x} {json}\n", crc32c::crc32c(json.as_bytes())))
}

fn parse<T: DeserializeOwned>(line: &[u8]) -> Option<T> {
    let (checksum, json) = str::from_utf8(line).ok()?.strip_suffix('\n')?.split_once(' ')?;
    let is_whole = u32::from_str_radix(checksum, 16) == Ok(crc32c::crc32c(json.as_bytes()));
    serde_json::from_str(json).ok().filter(|_| is_whole)
}

/// Empty at the end of the file.
fn next_line(reader: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    reader.take(MAX_LINE_BYTES).read_until(b'\n', &mut line).map(|_| line)
}

fn damaged() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "it is damaged")
}

/// The registry as far as it has been read. Its default is that of a directory with none.
#[derive(Default)]
pub(in crate::storage) struct Registry {
    by_name: BTreeMap<String, RegistryEntry>,
    names: HashMap<Inode, String>,
    /// Every number that a line has had.
    numbers: HashSet<u64>,
    made_at: LogPosition,
    /// Those of the last transition, which may not have been performed.
    steps: Vec<Step>,
    last_line: Vec<u8>,
    lines: usize,
    edition: u64,
    end: u64,
    is_copy: bool,
}

impl Registry {
    pub(in crate::storage) fn entries(&self) -> impl ExactSizeIterator<Item = &RegistryEntry> {
        self.by_name.values()
    }

    pub(in crate::storage) fn named(&self, name: &str) -> Option<&RegistryEntry> {
        self.by_name.get(name)
    }

    pub(in crate::storage) fn of_inode(&self, inode: Inode) -> Option<&RegistryEntry> {
        self.named(self.names.get(&inode)?)
    }

    /// Its edition, and how much of it has been read. Zeros if there is none.
    pub(super) fn position(&self) -> (u64, u64) {
        (self.edition, self.end)
    }

    /// Whether it was written in another directory, whose inodes say nothing about this one's.
    pub(super) fn is_copy(&self) -> bool {
        self.is_copy
    }

    /// Whether a number whose last record ends at `end` is, or once was, in the registry.
    pub(super) fn has_known(&self, number: u64, (token, end): LogPosition) -> bool {
        self.numbers.contains(&number) || token == self.made_at.0 && end <= self.made_at.1
    }

    fn apply(&mut self, transition: Transition) {
        for name in transition.remove.iter().chain(transition.set.iter().map(|it| &it.name)) {
            let old = self.by_name.remove(name);
            old.filter(|old| self.names.get(&old.inode) == Some(name))
                .map(|old| self.names.remove(&old.inode));
        }
        for entry in transition.set {
            self.numbers.insert(entry.mark.number);
            self.names.insert(entry.inode, entry.name.clone());
            self.by_name.insert(entry.name.clone(), entry);
        }
        self.steps = transition.steps;
        self.lines += 1;
    }

    /// Reads what is new. A last line that is not whole was cut off, and does not count.
    pub(super) fn catch_up(&mut self, dir: &DataDir) -> Result<()> {
        let read = match dir.open_file(NAME.as_bytes(), OFlag::O_RDONLY) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                *self = Self::default();
                Ok(())
            }
            file => file.and_then(|file| self.read(&file)),
        };
        read.map_err(|source| Error::io("read", dir.path().join(NAME), source))
    }

    fn read(&mut self, file: &File) -> io::Result<()> {
        let mut reader = BufReader::new(file);
        let first = next_line(&mut reader)?;
        small_file::ensure_format(
            parse::<small_file::Version>(&first).ok_or_else(damaged)?.format,
            FORMAT,
        )?;
        let Header { edition, inode, made_at, .. } = parse(&first).ok_or_else(damaged)?;
        let found = FoundFile::of(file)?;
        if edition != self.edition || found.metadata.len() < self.end {
            let is_copy = inode != found.identity.into();
            *self = Self { edition, end: first.len() as u64, is_copy, made_at, ..Self::default() };
        }
        reader.seek(SeekFrom::Start(self.end))?;
        let mut has_ended = false;
        while let Some(line) = Some(next_line(&mut reader)?).filter(|line| !line.is_empty()) {
            match parse(&line) {
                None => has_ended = true,
                Some(_) if has_ended => return Err(damaged()),
                Some(transition) => {
                    self.apply(transition);
                    (self.end, self.last_line) = (self.end + line.len() as u64, line);
                }
            }
        }
        Ok(())
    }

    fn write(dir: &DataDir, work: impl FnOnce(&File) -> io::Result<()>) -> Result<()> {
        let file = dir.open_file(NAME.as_bytes(), OFlag::O_RDWR);
        file.and_then(|file| work(&file))
            .map_err(|source| Error::io("write", dir.path().join(NAME), source))
    }

    /// Meets a full disk while `transition` can still be called off. One that frees space may use the reserve.
    pub(super) fn make_room(
        &mut self,
        dir: &DataDir,
        transition: &Transition,
        frees_space: bool,
    ) -> Result<()> {
        if self.edition == 0 {
            self.replace(dir, Vec::new(), LogPosition::default())?;
        }
        Self::write(dir, |file| {
            let needed = line(transition)?.len() + line(&Transition::default())?.len();
            let bytes = self.end..self.end + needed as u64 + RESERVE_BYTES;
            // On a full disk, XFS refuses to allocate even what is allocated already.
            let has_room = file.metadata()?.blocks() * 512 >= self.end + needed as u64;
            space::allocate(file, &bytes)
                .or_else(|error| if frees_space && has_room { Ok(()) } else { Err(error) })?;
            space::unshare(file, &bytes)
        })
    }

    /// Adds a transition, durably. If this fails, it may be there all the same.
    pub(super) fn add(&mut self, dir: &DataDir, transition: Transition) -> Result<()> {
        Self::write(dir, |file| {
            let line = line(&transition)?.into_bytes();
            write_at(file, self.end, &line)?;
            point(Point::RegistryWritten);
            sync(file)?;
            self.apply(transition);
            (self.end, self.last_line) = (self.end + line.len() as u64, line);
            Ok(())
        })
    }

    /// After a death or a failure: puts what has been read on disk. Linux may have dropped the last line
    /// from its queue, so that is written again.
    pub(super) fn confirm(&self, dir: &DataDir) -> Result<()> {
        if self.edition == 0 {
            return Ok(());
        }
        let start = self.end - self.last_line.len() as u64;
        Self::write(dir, |file| write_at(file, start, &self.last_line).and_then(|()| sync(file)))?;
        sync_directory(dir)
    }

    pub(super) fn has_steps_due(&self) -> bool {
        !self.steps.is_empty()
    }

    /// Performs the steps of the last transition, and says so.
    pub(super) fn perform_steps(&mut self, dir: &DataDir) -> Result<()> {
        if !self.has_steps_due() {
            return Ok(());
        }
        for step in &self.steps {
            // Somebody may have put another file there since a crash.
            if self.is_copy || FoundFile::at(dir, &step.from)?.is_some_and(|it| step.inode.is(&it))
            {
                step.perform(dir)?;
            }
        }
        sync_directory(dir).and_then(|()| self.add(dir, Transition::default()))
    }

    pub(super) fn is_mostly_outdated(&self) -> bool {
        self.lines > 2 * self.by_name.len() + SLACK_LINES
    }

    /// Replaces the file with one that has just `entries`.
    pub(super) fn replace(
        &mut self,
        dir: &DataDir,
        entries: Vec<RegistryEntry>,
        made_at: LogPosition,
    ) -> Result<()> {
        let write = || {
            let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_TRUNC;
            let file = dir.open_file(DRAFT.as_bytes(), flags)?;
            let (edition, inode) = (random_number(), FoundFile::of(&file)?.identity.into());
            let mut text = line(&Header { format: FORMAT, edition, inode, made_at })?;
            for entry in entries {
                text += &line(&Transition { set: vec![entry], ..Transition::default() })?;
            }
            space::allocate(&file, &(0..text.len() as u64 + RESERVE_BYTES))?;
            write_at(&file, 0, text.as_bytes())?;
            sync(&file)?;
            renameat(dir, DRAFT, dir, NAME)?;
            sync(dir.file())
        };
        write().map_err(|source| {
            let _ = small_file::remove(dir, DRAFT);
            Error::io("write", dir.path().join(NAME), source)
        })?;
        self.catch_up(dir)
    }
}
