//! For a directory that no segment serves: recovering its logged relations, and the ways out if that is refused.

use super::replay::Replay;
use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::storage::directory::RegistryEntry;
use crate::storage::directory::control::{self, Control};
use crate::storage::directory::inventory::{Inventory, Item, Trouble};
use crate::storage::directory::mark::Mark;
use crate::storage::directory::registry;
use crate::storage::directory::small_file::{self, sync, sync_directory};
use crate::storage::directory::sums_file::SumsFile;
use crate::storage::found_file::FoundFile;
use nix::fcntl::OFlag;
use std::collections::HashSet;

/// Relations whose troubles one message names.
const MAX_NAMED: usize = 5;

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
    inventory: Inventory,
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
        Ok(Self { inventory: Inventory::take(dir)?, log: None, replay: None })
    }

    /// Reads the log, and compares the files with it. It fails if the log is damaged or missing.
    fn prepare(dir: &'a DataDir) -> Result<Self> {
        let mut this = Self { log: Control::read(dir)?, ..Self::without_log(dir)? };
        match this.log {
            None if !this.inventory.items.is_empty() => {
                return Err(Error::LogUnusable {
                    problem: format!("{} is missing", control::NAME),
                });
            }
            Some(log) if !log.is_empty() => {
                // The names that are acted on must be the ones that a power cut would leave.
                sync_directory(dir)?;
                let (mut replay, files) = (Replay::read(dir, log)?, sound_files(&this.inventory));
                let strangers = HashSet::<&str>::from_iter(
                    replay.strangers(&files)?.iter().map(|it| &*it.name),
                );
                let changed = this
                    .inventory
                    .items
                    .iter_mut()
                    .filter(|it| strangers.contains(&*it.entry.name));
                changed.for_each(|item| item.trouble = Some(Trouble::Changed));
                this.replay = Some(replay);
            }
            _ => {}
        }
        Ok(this)
    }

    fn has_commits_for(&self, item: &Item) -> bool {
        self.replay.as_ref().is_some_and(|replay| replay.has_commits_for(&item.entry))
    }

    /// Whether the log has commits for a file that nothing names, and that may not have been dropped. The
    /// first release had no registry, and it left no trace of a dropped file.
    fn has_unclaimed_commits(&self) -> bool {
        let claimed = HashSet::<u64>::from_iter(
            self.inventory.items.iter().map(|item| item.entry.mark.number),
        );
        self.replay.as_ref().is_some_and(|replay| {
            let is_complete = self.inventory.has_registry()
                || replay.log.is_format_1 && self.inventory.has_marks();
            !is_complete && replay.histories.keys().any(|number| !claimed.contains(number))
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
                    _ => "put it back (`cp DIR/*` leaves out the names that start with a dot)"
                        .to_owned(),
                };
                (problems.join(", and "), remedy)
            }
            None if self.has_unclaimed_commits() => (
                format!(
                    "neither {} nor a mark, .logged.NAME, says which file they are for",
                    registry::NAME
                ),
                "put those back (`cp DIR/*` leaves out the names that start with a dot)".to_owned(),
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

    /// Takes the file of `entry` as it is, under a number that no record has. `false` if there is none.
    fn take_as_it_is(dir: &DataDir, entry: &mut RegistryEntry) -> Result<bool> {
        let Some(found) = FoundFile::at(dir, &entry.name)? else { return Ok(false) };
        let file = dir.open_file(entry.name.as_bytes(), OFlag::O_RDONLY);
        file.and_then(|file| sync(&file))
            .map_err(|it| Error::io("sync", dir.path().join(&entry.name), it))?;
        let page_size = entry.mark.checksum_page_size;
        page_size.map_or(Ok(()), |page_size| SumsFile::make(dir, &entry.name, page_size))?;
        (entry.inode, entry.mark) = (found.identity.into(), Mark::new(page_size));
        Ok(true)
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
        Control::empty(dir)
    }?;
    let Recovery { mut inventory, replay, .. } = recovery;
    // A file that was replaced after its last commit is taken as it is when it is opened.
    let lasts = |item: &&Item| {
        matches!(item.trouble, Some(Trouble::Missing | Trouble::Moved(_) | Trouble::LostSums))
    };
    let mut warnings =
        Vec::from_iter(inventory.items.iter().filter(lasts).filter_map(Item::describe));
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

/// Recovers what can be, takes the other files as they are, and empties the log. It says what that has
/// cost each relation.
pub fn discard_log(dir: &DataDir) -> Result<Vec<String>> {
    let (mut recovery, has_log) = match Recovery::prepare(dir) {
        Err(Error::LogUnusable { .. }) => (Recovery::without_log(dir)?, false),
        recovery => (recovery?, true),
    };
    let mut losses = Vec::from_iter(
        recovery
            .has_unclaimed_commits()
            .then(|| "commits for a file with no mark were given up".to_owned()),
    );
    let lacks_only_sums =
        recovery.inventory.items.iter().filter(|it| it.trouble == Some(Trouble::LostSums));
    let without_sums = |item: &Item| RegistryEntry {
        mark: Mark { checksum_page_size: None, ..item.entry.mark },
        ..item.entry.clone()
    };
    let mut files = Vec::from_iter(lacks_only_sums.map(without_sums));
    let strangers =
        recovery.replay.as_mut().map_or(Ok(Vec::new()), |replay| replay.strangers(&files))?;
    let strangers =
        HashSet::<String>::from_iter(strangers.into_iter().map(|file| file.name.clone()));
    files.retain(|file| !strangers.contains(&file.name));
    recovery.apply(&[files, sound_files(&recovery.inventory)].concat(), &mut |_, _| ())?;

    let mut gone = Vec::new();
    for mut item in std::mem::take(&mut recovery.inventory.items) {
        let (name, has_commits) =
            (item.entry.name.clone(), !has_log || recovery.has_commits_for(&item));
        let loss = match item.trouble.take() {
            None if has_log => None,
            Some(Trouble::Replaced | Trouble::SharesNumber(_)) if !has_commits => None,
            Some(Trouble::LostSums) if has_log && !strangers.contains(&name) => Some(
                "has all its commits, and new checksums, which cannot show earlier damage"
                    .to_owned(),
            ),
            Some(Trouble::Moved(to)) => {
                Some(format!("is given up, and {to:?} is no longer logged"))
            }
            Some(Trouble::Missing) => Some("is given up, since its file is missing".to_owned()),
            _ => Some("may have lost commits, or have torn pages".to_owned()),
        };
        if loss.is_none() || Recovery::take_as_it_is(dir, &mut item.entry)? {
            recovery.inventory.items.push(item);
        } else {
            gone.extend([Mark::name(&name), SumsFile::name(&name)]);
        }
        losses.extend(loss.map(|loss| format!("relation {name:?} {loss}")));
    }
    if has_log && recovery.log.is_none() {
        return Ok(losses);
    }
    losses.extend(
        (!has_log && losses.is_empty())
            .then(|| "the log was given up; no relation is logged".to_owned()),
    );
    gone.iter().try_for_each(|name| small_file::remove(dir, name))?;
    recovery.inventory.store(dir)?;
    Control::empty(dir).map(|()| losses)
}
