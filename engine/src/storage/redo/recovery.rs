//! For a directory that no segment serves: recovering its logged relations, and the ways out if that is refused.

use super::replay::{History, Replay};
use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::storage::directory::RegistryEntry;
use crate::storage::directory::control::{self, Control};
use crate::storage::directory::file_states::{self, FileStates};
use crate::storage::directory::inventory::{Inventory, Item, Trouble};
use crate::storage::directory::mark::Mark;
use crate::storage::directory::registry;
use crate::storage::directory::small_file::{self, sync, sync_directory};
use crate::storage::directory::sums_file::SumsFile;
use crate::storage::found_file::FoundFile;
use nix::fcntl::OFlag;
use std::collections::HashSet;
use std::io::ErrorKind;

/// Relations whose troubles one message names.
const MAX_NAMED: usize = 5;

const PUT_BACK: &str = "put it back (`cp DIR/*` leaves out the names that start with a dot)";

/// What a recovery has done.
#[derive(Clone, Debug, Default)]
pub struct Recovered {
    /// Batches and changes of length.
    pub records: u64,
    /// Their bytes.
    pub bytes: u64,
    /// What is wrong with relations that the log had nothing for.
    pub warnings: Vec<String>,
}

/// The log, and the files that it is for.
struct Recovery<'a> {
    dir: &'a DataDir,
    inventory: Inventory,
    /// It is a copy whose files are from before and after a checkpoint.
    spans_checkpoint: bool,
    log: Option<Control>,
    /// `None` if the log is empty.
    replay: Option<Replay<'a>>,
}

fn sound_files(inventory: &Inventory) -> Vec<RegistryEntry> {
    inventory
        .items
        .iter()
        .filter(|item| item.trouble.is_none())
        .map(|item| item.entry.clone())
        .collect()
}

impl<'a> Recovery<'a> {
    fn without_log(dir: &'a DataDir) -> Result<Self> {
        Ok(Self {
            dir,
            spans_checkpoint: false,
            inventory: Inventory::take(dir)?,
            log: None,
            replay: None,
        })
    }

    /// Reads the log, and compares the files with it. It fails if the log is damaged or missing.
    fn prepare(dir: &'a DataDir) -> Result<Self> {
        let log = Control::read(dir)?.map(|log| log.reconcile(dir)).transpose()?;
        let mut this = Self { log, ..Self::without_log(dir)? };
        match log {
            None if !this.inventory.items.is_empty() => {
                return Err(Error::LogUnusable {
                    problem: format!("{} is missing", control::NAME),
                });
            }
            Some(log) if !log.is_empty() => this.compare_with(log)?,
            _ => {}
        }
        Ok(this)
    }

    fn compare_with(&mut self, log: Control) -> Result<()> {
        // The names that are acted on must be the ones that a power cut would leave.
        sync_directory(self.dir)?;
        let mut replay = Replay::read(self.dir, log)?;
        match FileStates::read(self.dir, &log).filter(|states| states.position >= log.start) {
            Some(states) if states.position == log.start => replay.add_states(states),
            // The checkpoint that wrote them was cut off.
            Some(_) => {}
            None => self.spans_checkpoint = log.has_file_states && self.inventory.is_copy(),
        }
        self.inventory.settle_marks(self.dir, |mark| Some((log.token, replay.last_commit(mark)?)));
        let with_file = self.inventory.items.iter().filter(|it| {
            it.trouble.is_none()
                || it.trouble == Some(Trouble::Replaced) && !replay.has_commits_for(&it.entry.mark)
        });
        let files = Vec::from_iter(with_file.map(|item| item.entry.clone()));
        let strangers =
            HashSet::<u64>::from_iter(replay.strangers(&files)?.iter().map(|it| it.mark.number));
        let changed =
            self.inventory.items.iter_mut().filter(|it| strangers.contains(&it.entry.mark.number));
        changed.for_each(|item| item.trouble = Some(Trouble::Changed));
        self.replay = Some(replay);
        Ok(())
    }

    /// Whether the log has commits for it, or shows that its file lacks some.
    fn has_commits_for(&self, item: &Item) -> bool {
        item.trouble == Some(Trouble::Changed)
            || self.replay.as_ref().is_some_and(|it| it.has_commits_for(&item.entry.mark))
    }

    /// Whether the log has commits for a file that nothing names, and that may not have been dropped.
    fn has_unclaimed_commits(&self) -> bool {
        let Some(replay) = &self.replay else { return false };
        let claimed = HashSet::<u64>::from_iter(
            self.inventory.items.iter().map(|item| item.entry.mark.number),
        );
        let mut unclaimed = replay
            .histories
            .iter()
            .filter(|(number, it)| it.has_changes && !claimed.contains(number));
        match self.inventory.damaged_mark() {
            None if self.inventory.has_registry() => false,
            // That release left no trace of a drop. So only a copy without any hidden file is suspect.
            None if replay.log.is_format_1 => {
                !self.inventory.has_marks()
                    && unclaimed.any(|it| self.may_have_file(it.1, replay.log.page_size))
            }
            _ => unclaimed.next().is_some(),
        }
    }

    /// Whether any file has a length that goes with `history`.
    fn may_have_file(&self, history: &History, page_size: u64) -> bool {
        let last = history.blocks.iter().max().map_or(0, |&block| u64::from(block) * page_size);
        let fits = |length: u64| history.length.map_or(length > last, |known| length == known);
        let names = small_file::list_relation_files(self.dir, "").unwrap_or_default();
        names.iter().any(|name| {
            FoundFile::at(self.dir, name)
                .is_ok_and(|it| it.is_some_and(|it| fits(it.metadata.len())))
        })
    }

    fn ensure_every_commit_has_its_file(&self) -> Result<()> {
        let blocked = Vec::from_iter(
            self.inventory
                .items
                .iter()
                .filter(|it| it.trouble.is_some() && self.has_commits_for(it)),
        );
        let (problem, remedy) = match blocked.first() {
            Some(first) => {
                let mut problems =
                    Vec::from_iter(blocked.iter().take(MAX_NAMED).filter_map(|it| it.describe()));
                problems.extend(
                    (blocked.len() > MAX_NAMED)
                        .then(|| format!("{} more are in trouble", blocked.len() - MAX_NAMED)),
                );
                let remedy = match first.trouble {
                    Some(Trouble::Moved(_)) => "move it back".to_owned(),
                    Some(Trouble::SharesNumber(_)) => "remove the mark that is the copy".to_owned(),
                    Some(Trouble::Replaced | Trouble::Changed) => format!(
                        "put the right file back, or if this is it, run ctl clear-error {:?}",
                        first.entry.name
                    ),
                    Some(Trouble::Displaced) => "put both files back".to_owned(),
                    Some(Trouble::Unreadable(_)) => "make it readable".to_owned(),
                    _ => PUT_BACK.to_owned(),
                };
                (problems.join(", and "), remedy)
            }
            None if self.has_unclaimed_commits() => match self.inventory.damaged_mark() {
                Some(mark) => (format!("{mark:?} is damaged"), "restore it".to_owned()),
                None => (
                    format!(
                        "neither {} nor a mark, .logged.NAME, says which file they are for",
                        registry::NAME
                    ),
                    PUT_BACK.to_owned(),
                ),
            },
            None if self.spans_checkpoint => (
                format!(
                    "{} is missing or too old, so this copy was made during a checkpoint",
                    file_states::NAME
                ),
                "take another with ctl backup".to_owned(),
            ),
            None => return Ok(()),
        };
        let way_out = format!(
            "{remedy}; or else run ctl discard-log, which keeps the commits of all other relations"
        );
        Err(Error::RecoveryRefused { problem, way_out })
    }

    fn apply(&mut self, files: &[RegistryEntry], progress: &mut dyn FnMut(u64, u64)) -> Result<()> {
        self.replay.iter_mut().try_for_each(|replay| replay.apply(files, progress))
    }
}

/// Gives the logged relations every change that the log has, and empties the log. If it cannot, it changes
/// no relation. `progress` gets the bytes done and due.
pub fn recover(dir: &DataDir, progress: &mut dyn FnMut(u64, u64)) -> Result<Recovered> {
    let mut recovery = Recovery::prepare(dir)?;
    recovery.ensure_every_commit_has_its_file()?;
    let Some(log) = recovery.log else { return Ok(Recovered::default()) };
    recovery.apply(&sound_files(&recovery.inventory), progress)?;
    // An earlier release refuses the new format, and so cannot make the registry wrong.
    if log.is_empty() && !log.is_format_1 {
        Control::remove_files(dir)
    } else {
        Control::empty(dir, log.token)
    }?;
    let Recovery { mut inventory, replay, .. } = recovery;
    let mut warnings = Vec::from_iter(
        inventory.items.iter().filter(|it| it.is_unusable()).filter_map(Item::describe),
    );
    warnings.extend(
        inventory
            .damaged_mark()
            .map(|mark| format!("{mark:?} was damaged; its relation is logged, without checksums")),
    );
    warnings.extend(inventory.losing_checksums().map(|name| {
        format!("{name:?} has no checksums by {}, which counts, but had them by its mark; turn them on again if you want them", registry::NAME)
    }));
    if !inventory.has_registry() && !log.is_format_1 {
        warnings.push(format!(
            "{} was missing or damaged; only the relations that have their marks are still logged",
            registry::NAME
        ));
    }
    // On a full disk it is better to serve, so that something can be dropped.
    warnings.extend(inventory.store(dir).err().map(|error| error.to_string()));
    let (records, bytes) = replay.map_or((0, 0), |replay| (replay.records, replay.bytes));
    Ok(Recovered { records, bytes, warnings })
}

/// Gives the file `name` the log's changes, although it does not look like the one that they were made in.
/// `false` if that was not in question.
pub fn recover_anyway(dir: &DataDir, name: &str) -> Result<bool> {
    let mut recovery = Recovery::prepare(dir)?;
    let is_in_question = |item: &Item| {
        item.entry.name == name
            && matches!(item.trouble, Some(Trouble::Replaced | Trouble::Changed))
            && recovery.has_commits_for(item)
    };
    let Some(index) = recovery.inventory.items.iter().position(is_in_question) else {
        return Ok(false);
    };
    let mut entry = recovery.inventory.items[index].entry.clone();
    recovery.apply(std::slice::from_ref(&entry), &mut |_, _| ())?;
    // Its checksums stay, so that they go on showing what is wrong with it.
    entry.inode = FoundFile::at(dir, name)?.map_or(entry.inode, |found| found.identity.into());
    entry.mark = Mark::new(entry.mark.checksum_page_size);
    recovery.inventory.items[index] = Item { entry, trouble: None };
    recovery.inventory.store(dir).map(|()| true)
}

/// What giving up has cost `item`, if anything.
fn loss(item: &Item, has_log: bool, has_commits: bool) -> Option<String> {
    let loss = match &item.trouble {
        None if has_log => return None,
        Some(
            Trouble::Replaced
            | Trouble::Displaced
            | Trouble::SharesNumber(_)
            | Trouble::Unreadable(_),
        ) if has_log && !has_commits => {
            return None;
        }
        Some(Trouble::LostSums) if has_log => {
            "has all its commits, and new checksums, which cannot show earlier damage".to_owned()
        }
        Some(Trouble::Moved(to)) => {
            format!("is given up, and its file, which is {to:?} now, may lack commits")
        }
        Some(Trouble::Missing) => "is given up, since its file is missing".to_owned(),
        _ => "may have lost commits, or have torn pages".to_owned(),
    };
    Some(format!("relation {:?} {loss}", item.entry.name))
}

impl Recovery<'_> {
    /// Gives the files that lack only their checksums their commits.
    fn apply_without_sums(&mut self) -> Result<()> {
        let Some(replay) = &mut self.replay else { return Ok(()) };
        for item in
            self.inventory.items.iter_mut().filter(|it| it.trouble == Some(Trouble::LostSums))
        {
            let mark = Mark { checksum_page_size: None, ..item.entry.mark };
            let file = [RegistryEntry { mark, ..item.entry.clone() }];
            match replay.strangers(&file)?.is_empty() {
                true => replay.apply(&file, &mut |_, _| ())?,
                false => item.trouble = Some(Trouble::Changed),
            }
        }
        Ok(())
    }

    /// Takes the files of the items `given_up` as they are, under numbers that no record has.
    fn start_afresh(&mut self, given_up: &HashSet<u64>) -> Result<()> {
        let (dir, mut gone) = (self.dir, HashSet::new());
        for item in
            self.inventory.items.iter_mut().filter(|it| given_up.contains(&it.entry.mark.number))
        {
            let (name, page_size) = (&item.entry.name, item.entry.mark.checksum_page_size);
            match FoundFile::at(dir, name) {
                Ok(Some(found)) => {
                    let file = dir.open_file(name.as_bytes(), OFlag::O_RDONLY);
                    file.and_then(|file| sync(&file))
                        .map_err(|it| Error::io("sync", dir.path().join(name), it))?;
                    page_size.map_or(Ok(()), |page_size| SumsFile::make(dir, name, page_size))?;
                    (item.entry.inode, item.trouble) = (found.identity.into(), None);
                }
                Ok(None) => {
                    [Mark::name(name), SumsFile::name(name)]
                        .iter()
                        .try_for_each(|it| small_file::remove(dir, it))?;
                    gone.insert(name.clone());
                }
                Err(_) => small_file::remove(dir, &Mark::name(name))?,
            }
            item.entry.mark = Mark::new(page_size);
        }
        self.inventory.items.retain(|item| !gone.contains(&item.entry.name));
        self.inventory.store(dir)
    }
}

/// Recovers what can be, takes the other files as they are, and empties the log. It says what that has
/// cost each relation.
pub fn discard_log(dir: &DataDir) -> Result<Vec<String>> {
    let (mut recovery, has_log) = match Recovery::prepare(dir) {
        Err(Error::LogUnusable { .. }) => (Recovery::without_log(dir)?, false),
        recovery => (recovery?, true),
    };
    if has_log && recovery.log.is_none() {
        return Ok(Vec::new());
    }
    recovery.apply_without_sums()?;
    recovery.apply(&sound_files(&recovery.inventory), &mut |_, _| ())?;
    let of_item = |item: &Item| {
        Some((item.entry.mark.number, loss(item, has_log, recovery.has_commits_for(item))?))
    };
    let (given_up, mut losses): (HashSet<_>, Vec<_>) =
        recovery.inventory.items.iter().filter_map(of_item).unzip();
    let others = [
        (
            recovery.has_unclaimed_commits(),
            "commits for a file whose mark is missing or damaged were given up",
        ),
        (recovery.spans_checkpoint, "any relation of this copy may lack commits"),
        (!has_log && losses.is_empty(), "the log was given up; no relation is logged"),
    ];
    losses.extend(others.iter().filter(|it| it.0).map(|it| it.1.to_owned()));
    let token = recovery.log.map_or(0, |log| log.token);
    // The log goes last, so that this can be repeated, unless its space is needed.
    match recovery.start_afresh(&given_up) {
        Err(Error::Io { source, .. }) if source.kind() == ErrorKind::StorageFull => {
            Control::empty(dir, token).and_then(|()| recovery.start_afresh(&given_up))
        }
        started => started.and_then(|()| Control::empty(dir, token)),
    }?;
    Ok(losses)
}
