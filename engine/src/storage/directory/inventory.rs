//! For a directory that no segment serves: what its registry and its marks say, beside the files it has.

use super::identify::{leaves_fork_behind, moved};
use super::mark::{self, Logging, Mark};
use super::registry::{LogPosition, Registry};
use super::small_file;
use super::sums_file::SumsFile;
use super::transition::{Inode, RegistryEntry, Transition};
use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::storage::found_file::FoundFile;
use std::cell::LazyCell;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::io::ErrorKind;

/// Why a logged file cannot take the records of the log as it is.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::storage) enum Trouble {
    Missing,
    /// It has this other name now.
    Moved(String),
    /// Another file has its name.
    Replaced,
    /// Another logged file was moved over it.
    Displaced,
    /// It has other contents than the log was written for.
    Changed,
    /// No registry says whether it or this other file is the one that their mark belongs to.
    SharesNumber(String),
    /// Its checksums are missing or damaged.
    LostSums,
    /// It cannot be opened, for this reason.
    Unreadable(String),
}

/// A file that is logged, or ought to be.
pub(in crate::storage) struct Item {
    pub(in crate::storage) entry: RegistryEntry,
    pub(in crate::storage) trouble: Option<Trouble>,
}

impl Item {
    /// Whether its trouble is there even if the log has nothing for it. A file that was replaced is taken as
    /// it is when it is opened.
    pub(in crate::storage) fn is_unusable(&self) -> bool {
        matches!(
            self.trouble,
            Some(Trouble::Missing | Trouble::Moved(_) | Trouble::LostSums | Trouble::Unreadable(_))
        )
    }

    /// The relation and its trouble, if it has any.
    pub(in crate::storage) fn describe(&self) -> Option<String> {
        let name = &self.entry.name;
        Some(match self.trouble.as_ref()? {
            Trouble::Missing => format!("the file of logged relation {name:?} is missing"),
            Trouble::Moved(to) => moved(name, to).to_string(),
            Trouble::Unreadable(cause) => {
                format!("logged relation {name:?} cannot be used: {cause}")
            }
            Trouble::Replaced => format!("the file of logged relation {name:?} was replaced"),
            Trouble::Displaced => {
                format!("another logged file was moved over that of relation {name:?}")
            }
            Trouble::Changed => {
                format!("the file of logged relation {name:?} is not as pagepool left it")
            }
            Trouble::SharesNumber(other) => format!(
                "{:?} is a copy of {:?}, or the other way round",
                Mark::name(name),
                Mark::name(other)
            ),
            Trouble::LostSums => format!(
                "{:?}, with the checksums of relation {name:?}, is missing or damaged",
                SumsFile::name(name)
            ),
        })
    }
}

/// All the logged files of a directory.
pub(in crate::storage) struct Inventory {
    registry: Registry,
    /// By the name of their file. `None` stands for one that cannot be read.
    marks: BTreeMap<String, Option<Mark>>,
    pub(in crate::storage) items: Vec<Item>,
}

impl Inventory {
    /// It completes a transition that was cut off, and changes nothing else.
    pub(in crate::storage) fn take(dir: &DataDir) -> Result<Self> {
        let mut registry = Registry::default();
        match registry.catch_up(dir) {
            // The marks say as much, except for which relations were dropped.
            Err(Error::Io { source, .. }) if source.kind() == ErrorKind::InvalidData => {
                registry = Registry::default()
            }
            read => read?,
        }
        if registry.has_steps_due() {
            registry.confirm(dir).and_then(|()| registry.perform_steps(dir))?;
        }
        let read = |name: String| match Mark::read(dir, &name) {
            Err(Error::LogUnusable { .. }) => Ok((name, None)),
            Err(Error::Io { source, .. }) if source.kind() == ErrorKind::PermissionDenied => {
                Ok((name, None))
            }
            mark => mark.map(|mark| (name, mark)),
        };
        let names = small_file::list_relation_files(dir, mark::PREFIX)?.into_iter();
        let marks = names.map(read).collect::<Result<_>>()?;
        let mut inventory = Self { registry, marks, items: Vec::new() };
        inventory.add_registered(dir);
        inventory.add_unregistered(dir);
        for item in inventory.items.iter_mut().filter(|item| item.trouble.is_none()) {
            item.trouble = lost_sums(dir, &item.entry);
        }
        Ok(inventory)
    }

    /// Whether it is known that a number which no item has is that of a dropped relation.
    pub(in crate::storage) fn has_registry(&self) -> bool {
        self.registry.position().0 != 0
    }

    /// Whether it has been copied from where its registry was written.
    pub(in crate::storage) fn is_copy(&self) -> bool {
        self.registry.is_copy()
    }

    pub(in crate::storage) fn has_marks(&self) -> bool {
        !self.marks.is_empty()
    }

    /// A mark that cannot be read, and that the registry does not make up for.
    pub(in crate::storage) fn damaged_mark(&self) -> Option<String> {
        let mut damaged = self
            .marks
            .iter()
            .filter(|(name, mark)| mark.is_none() && self.registry.named(name).is_none());
        damaged.next().map(|(name, _)| Mark::name(name))
    }

    /// Decides on the marks whose numbers the registry does not have. `last_commit` says where a number's last
    /// record ends. A number that has been given up is that of a saved copy, and gets none of its records. One
    /// that is new shows that the registry is the older, as in a directory that was copied bit by bit.
    pub(in crate::storage) fn settle_marks(
        &mut self,
        dir: &DataDir,
        last_commit: impl Fn(&Mark) -> Option<LogPosition>,
    ) {
        let is_new =
            |mark: &Mark| last_commit(mark).map(|end| !self.registry.has_known(mark.number, end));
        for Item { entry, trouble } in &mut self.items[self.registry.entries().len()..] {
            if is_new(&entry.mark) == Some(false) {
                entry.mark = Mark::new(entry.mark.checksum_page_size);
                trouble.take_if(|it| matches!(it, Trouble::SharesNumber(_)));
            }
        }
        let claimed =
            HashSet::<u64>::from_iter(self.items.iter().map(|item| item.entry.mark.number));
        for Item { entry, trouble } in &mut self.items {
            let later = self.marks.get(&entry.name).copied().flatten();
            if let Some(mark) =
                later.filter(|mark| is_new(mark) == Some(true) && !claimed.contains(&mark.number))
                && let Ok(Some(found)) = FoundFile::at(dir, &entry.name)
            {
                (entry.mark, entry.inode) = (mark, found.identity.into());
                *trouble = lost_sums(dir, entry);
            }
        }
    }

    fn add_registered(&mut self, dir: &DataDir) {
        let numbers =
            self.marks.iter().filter_map(|(name, mark)| Some((mark.as_ref()?.number, &**name)));
        let (holders, names) =
            (HashMap::<u64, &str>::from_iter(numbers), LazyCell::new(|| names_of_files(dir)));
        let mut taken = HashSet::new();
        for known in self.registry.entries() {
            // A file that was moved together with its hidden files is followed.
            let has_own_mark = self.marks.get(&known.name) == Some(&Some(known.mark));
            let with_mark = holders
                .get(&known.mark.number)
                .copied()
                .filter(|to| !has_own_mark && !leaves_fork_behind(dir, &known.name, to));
            let item = self.locate(dir, known, with_mark, &names);
            taken.extend((item.entry.name != known.name).then(|| item.entry.name.clone()));
            self.items.push(item);
        }
        for (item, known) in self.items.iter_mut().zip(self.registry.entries()) {
            if item.entry.name == known.name && taken.contains(&known.name) {
                (item.entry.inode, item.trouble) = (Inode::default(), Some(Trouble::Displaced));
            }
        }
    }

    /// Finds the file of `known`, at its name or at the one that its mark has now.
    fn locate(
        &self,
        dir: &DataDir,
        known: &RegistryEntry,
        with_mark: Option<&str>,
        names: &LazyCell<Names, impl FnOnce() -> Names>,
    ) -> Item {
        let in_trouble = |trouble| Item { entry: known.clone(), trouble: Some(trouble) };
        let mut candidates = Vec::new();
        for name in with_mark.into_iter().chain([&*known.name]) {
            match FoundFile::at(dir, name) {
                Ok(found) => candidates.extend(found.map(|found| (name, found))),
                Err(error) => return in_trouble(Trouble::Unreadable(error.to_string())),
            }
        }
        let same = candidates.iter().find(|(_, found)| known.inode.is(found));
        if same.is_none()
            && let Some(other) = names.get(&known.inode)
        {
            return in_trouble(Trouble::Moved(other.clone()));
        }
        match same.or(candidates.first().filter(|_| self.registry.is_copy())) {
            Some((name, found)) => {
                let entry = RegistryEntry {
                    name: (*name).to_owned(),
                    inode: found.identity.into(),
                    mark: known.mark,
                };
                Item { entry, trouble: None }
            }
            None if candidates.iter().any(|(name, _)| *name == known.name) => {
                in_trouble(Trouble::Replaced)
            }
            None => in_trouble(Trouble::Missing),
        }
    }

    /// The files that have only a mark: those of an earlier release, and those that came from elsewhere.
    fn add_unregistered(&mut self, dir: &DataDir) {
        let known =
            HashSet::<String>::from_iter(self.items.iter().map(|item| item.entry.name.clone()));
        let mut numbers = HashMap::<u64, usize>::from_iter(
            self.items.iter().enumerate().map(|(index, item)| (item.entry.mark.number, index)),
        );
        let mut inodes =
            HashSet::<Inode>::from_iter(self.items.iter().map(|item| item.entry.inode));
        let registered = self.items.len();
        for (name, mark) in self.marks.iter().filter(|(name, _)| !known.contains(*name)) {
            let (inode, trouble) = match FoundFile::at(dir, name) {
                Ok(Some(found)) => (Some(found.identity.into()), None),
                Ok(None) => (None, Some(Trouble::Missing)),
                Err(error) => (None, Some(Trouble::Unreadable(error.to_string()))),
            };
            // A hard link is the relation that it leads to.
            if inode.is_some_and(|inode| !inodes.insert(inode)) {
                continue;
            }
            let mut mark = mark.unwrap_or_else(|| Mark::new(None));
            if let Some(&first) = numbers.get(&mark.number) {
                let other = &mut self.items[first];
                match (inode, &other.trouble) {
                    (None, _) => continue,
                    (Some(inode), Some(Trouble::Missing)) if first >= registered => {
                        *other = Item {
                            entry: RegistryEntry { name: name.clone(), inode, mark },
                            trouble: None,
                        };
                        continue;
                    }
                    _ if first >= registered => {
                        other.trouble = Some(Trouble::SharesNumber(name.clone()))
                    }
                    _ => {}
                }
                mark = Mark::new(mark.checksum_page_size);
            }
            numbers.insert(mark.number, self.items.len());
            let entry =
                RegistryEntry { name: name.clone(), inode: inode.unwrap_or_default(), mark };
            self.items.push(Item { entry, trouble });
        }
    }

    /// The files whose marks have checksums, though the registry has none for them.
    pub(in crate::storage) fn losing_checksums(&self) -> impl Iterator<Item = &str> {
        let has_sums = |mark: &Mark| mark.checksum_page_size.is_some();
        let without = self.items.iter().map(|it| &it.entry).filter(move |it| !has_sums(&it.mark));
        without
            .map(|it| &*it.name)
            .filter(move |name| self.marks.get(*name).is_some_and(|it| it.iter().any(has_sums)))
    }

    /// Makes the marks and the registry say what the items do.
    pub(in crate::storage) fn store(&mut self, dir: &DataDir) -> Result<()> {
        for Item { entry, trouble } in &self.items {
            let is_there =
                matches!(trouble, None | Some(Trouble::LostSums | Trouble::SharesNumber(_)));
            if is_there && self.marks.get(&entry.name) != Some(&Some(entry.mark)) {
                let is_registered = self.registry.named(&entry.name).is_some();
                if is_registered {
                    entry.mark.supersede(dir, &entry.name)
                } else {
                    entry.mark.write(dir, &entry.name)
                }?;
            }
        }
        small_file::sync_directory(dir)?;
        // Of two with one name, the one that has the file stays.
        let (mut items, mut entries) = (Vec::from_iter(&self.items), BTreeMap::new());
        items.sort_by_key(|item| item.trouble.is_none());
        entries.extend(items.into_iter().map(|item| (&*item.entry.name, &item.entry)));
        if !self.has_registry() || self.registry.is_copy() {
            return self.registry.replace(
                dir,
                entries.into_values().cloned().collect(),
                LogPosition::default(),
            );
        }
        // A line each, which takes no more than the registry's reserve on a full disk.
        let gone = self.registry.entries().filter(|it| !entries.contains_key(&*it.name));
        let gone =
            gone.map(|it| Transition { remove: vec![it.name.clone()], ..Transition::default() });
        let new = entries.values().filter(|it| self.registry.named(&it.name) != Some(it));
        let new = new.map(|&it| Transition { set: vec![it.clone()], ..Transition::default() });
        Vec::from_iter(new.chain(gone)).into_iter().try_for_each(|it| self.registry.add(dir, it))
    }
}

fn lost_sums(dir: &DataDir, entry: &RegistryEntry) -> Option<Trouble> {
    (entry.mark.checksum_page_size.is_some() && SumsFile::is_lost(dir, &entry.name))
        .then_some(Trouble::LostSums)
}

/// What the registry, or else a mark, says about a name. It takes no lock, so a daemon may be running.
pub fn stored_logging(dir: &DataDir) -> impl Fn(&str) -> Logging {
    let mut registry = Registry::default();
    // The marks stand in for what cannot be read.
    let _ = registry.catch_up(dir);
    move |name| match registry
        .named(name)
        .map(|it| it.mark)
        .or_else(|| Mark::read(dir, name).ok()?)
    {
        None => Logging::Unlogged,
        Some(Mark { checksum_page_size: None, .. }) => Logging::Logged,
        Some(_) => Logging::Checksummed,
    }
}

/// A name of each file in the directory, as far as that can be found out.
type Names = HashMap<Inode, String>;

fn names_of_files(dir: &DataDir) -> Names {
    let inode = |name: &str| Some(FoundFile::at(dir, name).ok()??.identity.into());
    let names = small_file::list_relation_files(dir, "").unwrap_or_default().into_iter();
    names.filter_map(|name| Some((inode(&name)?, name))).collect()
}
