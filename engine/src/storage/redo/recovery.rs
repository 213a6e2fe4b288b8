//! Applying the log to the relations' files. It can be repeated, wherever it was cut off.

use super::control::{self, Control};
use super::log_files::{LogFiles, current};
use super::mark::{Mark, is_gone};
use super::reader::Reader;
use super::record::{Change, changes};
use super::small_file::{sync, sync_directory, write_at};
use super::sums::SumsFile;
use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::slots::OwnedSlot;
use nix::fcntl::OFlag;
use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io::{self, ErrorKind};

/// Relations that are open at a time.
const MAX_OPEN: usize = 32;

/// What a recovery has applied.
#[derive(Clone, Copy, Debug, Default)]
pub struct Recovered {
    /// Batches and changes of length.
    pub records: u64,
    /// Their bytes.
    pub bytes: u64,
}

struct Target {
    pages: File,
    sums: Option<SumsFile>,
}

impl Target {
    fn open(dir: &DataDir, name: &str, mark: Mark) -> io::Result<Self> {
        let sums = mark.checksum_page_size.map(|_| SumsFile::open(dir, name)).transpose()?;
        Ok(Self { pages: dir.open_file(name.as_bytes(), OFlag::O_RDWR)?, sums })
    }

    /// The checksums are the record's. To compute them here would bless damage to the other bytes.
    fn apply(&self, change: &Change<'_>, page_size: u64) -> io::Result<()> {
        match *change {
            Change::Page { block, sum, ref pieces } => {
                for &(offset, bytes) in pieces {
                    write_at(&self.pages, u64::from(block) * page_size + offset as u64, bytes)?;
                }
                self.sums.iter().try_for_each(|sums| sums.set(block.into(), sum))
            }
            Change::Grow { length } if length > self.pages.metadata()?.len() => {
                self.pages.set_len(length)
            }
            Change::Grow { .. } => Ok(()),
            Change::Truncate { length, sum } => {
                self.pages.set_len(length)?;
                self.sums.iter().try_for_each(|sums| sums.cut(length, page_size, sum))
            }
        }
    }

    fn sync(&self) -> io::Result<()> {
        sync(&self.pages).and_then(|()| self.sums.iter().try_for_each(|sums| sync(&sums.0)))
    }
}

/// Applies the changes to the files `names`, and syncs them. `progress` gets the bytes done and due.
fn replay(
    dir: &DataDir,
    log: Control,
    names: Vec<String>,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<Recovered> {
    let mut marks = HashMap::new();
    for name in names {
        let Some(mark) = Mark::read(dir, &name)? else { continue };
        let is_lost =
            |error: io::Error| matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidData);
        if mark.checksum_page_size.is_some() && SumsFile::open(dir, &name).is_err_and(is_lost) {
            let problem = format!("{:?} is missing or damaged", SumsFile::name(&name));
            return Err(Error::LogUnusable { problem });
        }
        marks.insert(mark.number, (name, mark));
    }
    let mut reader = Reader::open(dir, log)?;
    let mut done = Recovered { records: 0, bytes: reader.find_end()? - log.start };
    let (mut open, mut changed) = (HashMap::new(), BTreeSet::new());
    let mut with_target = |number: u64, work: &dyn Fn(&Target) -> io::Result<()>| {
        let (name, mark) = &marks[&number];
        if open.len() >= MAX_OPEN && !open.contains_key(&number) {
            open.clear();
        }
        let target = open.remove(&number).map_or_else(|| Target::open(dir, name, *mark), Ok);
        let outcome =
            target.and_then(|target| work(&target).map(|()| _ = open.insert(number, target)));
        outcome.map_err(|source| Error::io("recover", dir.path().join(name), source))
    };
    reader.each_record(|end, record| {
        for change in changes(record) {
            let malformed = || Error::LogUnusable { problem: "a record is malformed".into() };
            let (number, change) = change.ok_or_else(malformed)?;
            // Any other has been dropped, or was synced when it lost its mark.
            if marks.contains_key(&number) {
                with_target(number, &|target| target.apply(&change, log.page_size))?;
                changed.insert(number);
            }
        }
        done.records += 1;
        progress(end - log.start, done.bytes);
        Ok(())
    })?;
    changed.into_iter().try_for_each(|number| with_target(number, &Target::sync)).map(|()| done)
}

/// The files that are marked, once the marks of those that were dropped are gone.
fn marked_files(dir: &DataDir) -> Result<Vec<String>> {
    let (gone, there): (Vec<_>, _) = Mark::names(dir)?.into_iter().partition(|it| is_gone(dir, it));
    gone.iter().try_for_each(|name| Mark::remove(dir, name)).map(|()| there)
}

/// For a directory that no segment serves: gives its logged relations every change that their log has,
/// and empties the log. If the log is damaged, it changes no relation.
pub fn recover(dir: &DataDir, progress: &mut dyn FnMut(u64, u64)) -> Result<Recovered> {
    let (log, names) = (Control::read(dir)?, marked_files(dir)?);
    match log {
        None if names.is_empty() => Ok(Recovered::default()),
        None => Err(Error::LogUnusable { problem: format!("{} is missing", control::NAME) }),
        Some(log) if log.is_empty() => {
            // A damaged mark is found here, where the way out can be taken at once.
            names.iter().try_for_each(|name| Mark::read(dir, name).map(drop))?;
            Control::remove_files(dir).map(|()| Recovered::default())
        }
        Some(log) => {
            // The names that are acted on must be the ones that a power cut would leave.
            sync_directory(dir)?;
            let recovered = replay(dir, log, names, progress)?;
            Control::empty(dir).map(|()| recovered)
        }
    }
}

/// Gives the file `name` all its changes since the last checkpoint again, in case a failed sync has lost
/// some. They are flushed, and nobody uses the file meanwhile.
pub(in crate::storage) fn replay_one(slot: &OwnedSlot, name: &str) -> Result<()> {
    let (files, log) = (LogFiles::lock(slot)?, current(slot));
    if log.is_empty() {
        return Ok(());
    }
    // Other relations' records may be half written beyond this.
    let log = Control { prepared: log.flushed, ..log };
    slot.while_syncing(|| replay(files.dir(), log, vec![name.to_owned()], &mut |_, _| ()).map(drop))
}

/// For a directory that no segment serves: gives up the log, and takes the files as they are. It gives
/// the names of those that are logged.
pub fn discard_log(dir: &DataDir) -> Result<Vec<String>> {
    let names = marked_files(dir)?;
    for name in &names {
        let page_size = match Mark::read(dir, name) {
            Err(Error::LogUnusable { .. }) => None,
            mark => mark?.and_then(|mark| mark.checksum_page_size),
        };
        let file = dir.open_file(name.as_bytes(), OFlag::O_RDONLY);
        file.and_then(|file| sync(&file))
            .map_err(|it| Error::io("sync", dir.path().join(name), it))?;
        page_size.map_or(Ok(()), |page_size| SumsFile::make(dir, name, page_size))?;
        Mark::write_new(dir, name, page_size)?;
    }
    Control::empty(dir).map(|()| names)
}
