//! For a directory that no segment serves: what its registry and its marks say, beside the files it has.

use super::identify::moved;
use super::mark::{self, Logging, Mark};
use super::registry::{self, Registry};
use super::small_file;
use super::sums_file::SumsFile;
use super::transition::{Inode, RegistryEntry};
use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::storage::found_file::FoundFile;
use crate::storage::location::Location;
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
    /// It has other contents than the log was written for.
    Changed,
    /// No registry says whether it or this other file is the one that their mark belongs to.
    SharesNumber(String),
    /// Its checksums are missing or damaged.
    LostSums,
}

/// A file that is logged, or ought to be.
pub(in crate::storage) struct Item {
    pub(in crate::storage) entry: RegistryEntry,
    pub(in crate::storage) trouble: Option<Trouble>,
}

impl Item {
    /// The relation and its trouble, if it has any.
    pub(in crate::storage) fn describe(&self) -> Option<String> {
        let name = &self.entry.name;
        Some(match self.trouble.as_ref()? {
            Trouble::Missing => format!("the file of logged relation {name:?} is missing"),
            Trouble::Moved(to) => moved(name, to).to_string(),
            Trouble::Replaced => format!("the file of logged relation {name:?} was replaced"),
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
    /// Those that can be read, by the name of their file.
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
            mark => mark.map(|mark| (name, mark)),
        };
        let names = small_file::list(dir, mark::PREFIX)?
            .into_iter()
            .filter(|it| Location::of_file(it).is_some());
        let marks = names.map(read).collect::<Result<_>>()?;
        let mut inventory = Self { registry, marks, items: Vec::new() };
        inventory.add_registered(dir)?;
        inventory.add_unregistered(dir)?;
        for item in inventory.items.iter_mut().filter(|item| item.trouble.is_none()) {
            let has_sums = item.entry.mark.checksum_page_size.is_some();
            item.trouble =
                (has_sums && SumsFile::is_lost(dir, &item.entry.name)).then_some(Trouble::LostSums);
        }
        Ok(inventory)
    }

    /// Whether it is known that a number which no item has is that of a dropped relation.
    pub(in crate::storage) fn has_registry(&self) -> bool {
        self.registry.position().0 != 0
    }

    pub(in crate::storage) fn has_marks(&self) -> bool {
        !self.marks.is_empty()
    }

    fn add_registered(&mut self, dir: &DataDir) -> Result<()> {
        let holders = HashMap::<u64, &str>::from_iter(
            self.marks.iter().filter_map(|(name, mark)| Some((mark.as_ref()?.number, &**name))),
        );
        let mut names_by_inode = None;
        for known in self.registry.entries() {
            let is_it = |found: &FoundFile| self.registry.is_copy() || known.inode.is(found);
            let at = |name: &str| {
                Ok::<_, Error>(FoundFile::at(dir, name)?.map(|found| (name.to_owned(), found)))
            };
            // A file that was moved together with its hidden files is followed.
            let has_own_mark = self.marks.get(&known.name) == Some(&Some(known.mark));
            let with_mark = holders
                .get(&known.mark.number)
                .filter(|_| !has_own_mark)
                .map(|name| at(name))
                .transpose()?
                .flatten();
            let there = at(&known.name)?;
            let is_there = there.is_some();
            let mut candidates = Vec::from_iter(with_mark.into_iter().chain(there));
            candidates.sort_by_key(|(_, found)| !known.inode.is(found));
            let mut trouble = None;
            if !candidates.iter().any(|(_, found)| known.inode.is(found)) {
                let names = match &mut names_by_inode {
                    Some(names) => names,
                    none => none.insert(names_of_files(dir)?),
                };
                trouble = names.get(&known.inode).cloned().map(Trouble::Moved);
            }
            self.items.push(
                match candidates.into_iter().find(|(_, found)| trouble.is_none() && is_it(found)) {
                    Some((name, found)) => Item {
                        entry: RegistryEntry {
                            name,
                            inode: found.identity.into(),
                            mark: known.mark,
                        },
                        trouble,
                    },
                    None => Item {
                        entry: known.clone(),
                        trouble: trouble.or(Some(if is_there {
                            Trouble::Replaced
                        } else {
                            Trouble::Missing
                        })),
                    },
                },
            );
        }
        Ok(())
    }

    /// The files that have only a mark: those of an earlier release, and those that came from elsewhere.
    fn add_unregistered(&mut self, dir: &DataDir) -> Result<()> {
        let known =
            HashSet::<String>::from_iter(self.items.iter().map(|item| item.entry.name.clone()));
        let mut numbers = HashMap::<u64, usize>::from_iter(
            self.items.iter().enumerate().map(|(index, item)| (item.entry.mark.number, index)),
        );
        let mut inodes =
            HashSet::<Inode>::from_iter(self.items.iter().map(|item| item.entry.inode));
        let registered = self.items.len();
        for (name, mark) in self.marks.iter().filter(|(name, _)| !known.contains(*name)) {
            let inode = FoundFile::at(dir, name)?.map(|found| found.identity.into());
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
            self.items.push(Item { entry, trouble: inode.is_none().then_some(Trouble::Missing) });
        }
        Ok(())
    }

    /// Makes the registry and the marks say what the items do.
    pub(in crate::storage) fn store(&mut self, dir: &DataDir) -> Result<()> {
        let mut entries = Vec::from_iter(self.items.iter().map(|item| item.entry.clone()));
        // Of two with one name, the later stays.
        let is_lost = |entry: &RegistryEntry| {
            !FoundFile::at(dir, &entry.name)
                .is_ok_and(|it| it.is_some_and(|it| entry.inode.is(&it)))
        };
        let is_current = entries.iter().eq(self.registry.entries()) && !self.registry.is_copy();
        let is_damaged = !self.has_registry() && small_file::is_file(dir, registry::NAME);
        if !is_current || is_damaged {
            entries.sort_by_cached_key(|entry| !is_lost(entry));
            self.registry.replace(dir, entries)?;
        }
        for Item { entry, trouble } in &self.items {
            let is_there =
                matches!(trouble, None | Some(Trouble::LostSums | Trouble::SharesNumber(_)));
            if is_there && self.marks.get(&entry.name) != Some(&Some(entry.mark)) {
                entry.mark.write(dir, &entry.name)?;
            }
        }
        Ok(())
    }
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

/// A name of each file in the directory.
fn names_of_files(dir: &DataDir) -> Result<HashMap<Inode, String>> {
    let inode = |name: &str| Some(FoundFile::at(dir, name).ok()??.identity.into());
    let names =
        small_file::list(dir, "")?.into_iter().filter(|name| !name.starts_with(mark::PREFIX));
    Ok(names.filter_map(|name| Some((inode(&name)?, name))).collect())
}
