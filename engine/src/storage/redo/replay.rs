//! Applying the log to files. It can be repeated, wherever it was cut off, and it neither takes disk space
//! that the files did not have nor gives up any that they keep.

use super::reader::Reader;
use super::record::Change;
use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::storage::directory::RegistryEntry;
use crate::storage::directory::control::Control;
use crate::storage::directory::file_states::{FileState, FileStates};
use crate::storage::directory::mark::Mark;
use crate::storage::directory::small_file::{sync, write_at};
use crate::storage::directory::sums_file::{SumsFile, zero};
use crate::sys::gentle_file::GentleFile;
use nix::fcntl::OFlag;
use std::collections::HashMap;
use std::io;

/// Files that are open at a time.
const MAX_OPEN: usize = 32;
/// Changed pages of a relation by which its file is recognized.
const SAMPLED_PAGES: usize = 12;

/// What the log has for one relation since its last base record.
#[derive(Default)]
pub(super) struct History {
    /// The end of that record. The file has all before it.
    pub(super) base: u64,
    pub(super) has_changes: bool,
    /// The end of its last change.
    end: u64,
    /// The file at that record, or else at the log's start, if that is known.
    pub(super) state: FileState,
    /// That of the last grow or truncate.
    pub(super) length: Option<u64>,
    /// The first few blocks that were changed.
    pub(super) blocks: Vec<u32>,
    /// The end and the length of each truncate that no later one undercuts.
    truncates: Vec<(u64, u64)>,
}

impl History {
    fn note(&mut self, end: u64, change: &Change<'_>) {
        self.end = end;
        match *change {
            Change::Base(_) => return,
            Change::Grow { length } => self.length = Some(length),
            Change::Page { block, .. }
                if self.blocks.len() < SAMPLED_PAGES && !self.blocks.contains(&block) =>
            {
                self.blocks.push(block)
            }
            Change::Truncate { length, .. } => {
                self.truncates.truncate(self.truncates.partition_point(|it| it.1 < length));
                self.truncates.push((end, length));
                self.length = Some(length);
            }
            _ => {}
        }
        self.has_changes = true;
    }

    /// The bytes that outlast every truncate after `position`.
    pub(super) fn kept_after(&self, position: u64) -> u64 {
        let next = self.truncates.partition_point(|it| it.0 <= position);
        self.truncates.get(next).map_or(u64::MAX, |it| it.1)
    }
}

struct Target {
    pages: GentleFile,
    sums: Option<SumsFile>,
}

impl Target {
    fn open(dir: &DataDir, file: &RegistryEntry) -> io::Result<Self> {
        let sums =
            file.mark.checksum_page_size.map(|_| SumsFile::open(dir, &file.name)).transpose()?;
        Ok(Self { pages: dir.open_users_file(file.name.as_bytes(), OFlag::O_RDWR)?, sums })
    }

    /// It leaves out what is past `kept`, whose space a later truncate has given away. The checksums are
    /// the record's, since to compute them here would bless damage to the other bytes.
    fn apply(&self, change: &Change<'_>, page_size: u64, kept: u64) -> io::Result<()> {
        match *change {
            Change::Page { block, sum, ref pieces } if u64::from(block) * page_size < kept => {
                for &(offset, bytes) in pieces {
                    let start = u64::from(block) * page_size + offset as u64;
                    let length = kept.saturating_sub(start).min(bytes.len() as u64);
                    write_at(&self.pages, start, &bytes[..length as usize])?;
                }
                self.sums.iter().try_for_each(|sums| sums.set(block.into(), sum))
            }
            // What was written after it may be in the file, and has to be written again.
            Change::Truncate { length, sum } if length < kept => {
                zero(&self.pages, length..kept)?;
                self.sums.iter().try_for_each(|sums| sums.zero(length..kept, page_size, sum))
            }
            _ => Ok(()),
        }
    }

    /// Gives the file its last length, and syncs it.
    fn finish(&self, history: &History) -> io::Result<()> {
        let is_cut = !history.truncates.is_empty();
        let found = self.pages.metadata()?.len();
        if let Some(length) =
            history.length.filter(|&length| length > found || is_cut && length < found)
        {
            self.pages.set_len(length)?;
        }
        sync(&self.pages).and_then(|()| self.sums.iter().try_for_each(|sums| sync(&sums.0)))
    }
}

/// A log that has been read through once.
pub(in crate::storage) struct Replay<'a> {
    pub(super) dir: &'a DataDir,
    pub(super) log: Control,
    pub(super) reader: Reader<'a>,
    /// By the number of the relation.
    pub(super) histories: HashMap<u64, History>,
    pub(super) records: u64,
    pub(super) bytes: u64,
}

impl<'a> Replay<'a> {
    /// Fails if the log is damaged.
    pub(in crate::storage) fn read(dir: &'a DataDir, log: Control) -> Result<Self> {
        Self::scan(dir, log, Reader::open(dir, log)?, u64::MAX)
    }

    /// For a backup's copy of the log. Its files may be as old as the position `began`, so a base record
    /// after that says nothing about them.
    pub(in crate::storage) fn read_copy(
        dir: &'a DataDir,
        log: Control,
        began: u64,
    ) -> Result<Self> {
        Self::scan(dir, log, Reader::new(dir, log), began)
    }

    fn scan(
        dir: &'a DataDir,
        log: Control,
        mut reader: Reader<'a>,
        last_base: u64,
    ) -> Result<Self> {
        let mut histories = HashMap::<u64, History>::new();
        let (mut records, mut last) = (0, 0);
        let end = reader.each_change(|end, number, change| {
            let history = histories.entry(number).or_default();
            match change {
                Change::Base(state) if end <= last_base => {
                    *history = History { base: end, state, ..History::default() }
                }
                Change::Base(_) => {}
                change => {
                    history.note(end, &change);
                    records += u64::from(std::mem::replace(&mut last, end) != end);
                }
            }
            Ok(())
        })?;
        reader.ensure_ends_at(end)?;
        Ok(Self { dir, log, reader, histories, records, bytes: end - log.start })
    }

    /// Takes note of how the files looked at the log's start.
    pub(super) fn add_states(&mut self, states: FileStates) {
        for (number, state) in states.files {
            let history = self.histories.entry(number).or_default();
            if history.base == 0 {
                history.state = state;
            }
        }
    }

    /// Where the last change to the file with this mark ends.
    pub(super) fn last_commit(&self, mark: &Mark) -> Option<u64> {
        self.histories.get(&mark.number).filter(|history| history.has_changes).map(|it| it.end)
    }

    pub(in crate::storage) fn has_commits_for(&self, mark: &Mark) -> bool {
        self.last_commit(mark).is_some()
    }

    /// Gives `files` their changes, and syncs them. `progress` gets the bytes done and due.
    pub(in crate::storage) fn apply(
        &mut self,
        files: &[RegistryEntry],
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<()> {
        let Self { dir, log, reader, histories, bytes, .. } = self;
        let history =
            |file: &RegistryEntry| histories.get(&file.mark.number).filter(|it| it.has_changes);
        let with_history = files.iter().filter_map(|it| Some((it.mark.number, (it, history(it)?))));
        let (files, mut open) = (HashMap::<u64, _>::from_iter(with_history), HashMap::new());
        let mut with_target = |file: &RegistryEntry, work: &dyn Fn(&Target) -> io::Result<()>| {
            let number = file.mark.number;
            if open.len() >= MAX_OPEN && !open.contains_key(&number) {
                open.clear();
            }
            let target = open.remove(&number).map_or_else(|| Target::open(dir, file), Ok);
            let outcome =
                target.and_then(|target| work(&target).map(|()| _ = open.insert(number, target)));
            outcome.map_err(|source| Error::io("recover", dir.path().join(&file.name), source))
        };
        reader.each_change(|end, number, change| {
            progress(end - log.start, *bytes);
            // Any other has been dropped, or was synced when it lost its number.
            let Some((file, history)) = files.get(&number).filter(|it| end > it.1.base) else {
                return Ok(());
            };
            with_target(file, &|target| {
                target.apply(&change, log.page_size, history.kept_after(end))
            })
        })?;
        files.values().try_for_each(|(file, history)| with_target(file, &|it| it.finish(history)))
    }
}
