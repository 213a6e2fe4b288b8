//! What a drop or a rename does to the files of a relation's two forks.

use super::lock::LockedDirectory;
use super::mark::Mark;
use super::small_file::is_file;
use super::sums_file::SumsFile;
use super::transition::{RegistryEntry, Step, Transition};
use crate::error::Result;
use crate::slots::Wait;
use crate::storage::found_file::FoundFile;
use crate::storage::location::Location;
use nix::fcntl::OFlag;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{ForkIds, NameChange, RelationEntry};
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::SeqCst;

/// The names of a fork's file, its mark and its checksums.
fn parts(fork: &str) -> [String; 3] {
    [fork.to_owned(), Mark::name(fork), SumsFile::name(fork)]
}

/// A drop that has nothing to do with the log needs no line in the registry.
fn needs_registry(change: &NameChange<'_>, transition: &Transition) -> bool {
    change.to.is_some() || !transition.remove.is_empty()
}

impl LockedDirectory<'_> {
    fn plan(&self, change: &NameChange<'_>) -> Result<Transition> {
        let mut plan = Transition::default();
        let targets = change.to.map(Location::fork_names);
        for (index, from) in Location::fork_names(change.from).iter().enumerate() {
            let to = targets.as_ref().map(|targets| &*targets[index]);
            self.plan_fork(&mut plan, from, to)?;
        }
        Ok(plan)
    }

    fn plan_fork(&self, plan: &mut Transition, from: &str, to: Option<&str>) -> Result<()> {
        let (dir, known) = (self.dir(), self.registry.named(from));
        let lost = to.unwrap_or(from);
        // A logged file that loses one of its names stays logged under another.
        let heir = self.other_name(lost)?;
        let involved = [from].into_iter().chain(to);
        plan.remove
            .extend(involved.filter(|it| self.registry.named(it).is_some()).map(str::to_owned));
        plan.set.extend(
            known.zip(to).map(|(known, to)| RegistryEntry { name: to.to_owned(), ..known.clone() }),
        );
        for (index, (part, lost)) in parts(from).into_iter().zip(parts(lost)).enumerate() {
            let inherited =
                heir.as_ref().filter(|_| index > 0).map(|it| parts(&it.name)[index].clone());
            let arrival = to.map_or(Ok(None), |_| Step::of(dir, part, Some(lost.clone())))?;
            if arrival.is_none() || inherited.is_some() {
                plan.steps.extend(Step::of(dir, lost, inherited)?);
            }
            plan.steps.extend(arrival);
        }
        plan.set.extend(heir);
        Ok(())
    }

    /// If the logged file `name` has a hard link in the directory: its entry under that name.
    fn other_name(&self, name: &str) -> Result<Option<RegistryEntry>> {
        let Some(known) = self.registry.named(name) else { return Ok(None) };
        let is_linked = |found: FoundFile| known.inode.is(&found) && found.metadata.nlink() > 1;
        if !FoundFile::at(self.dir(), name)?.is_some_and(is_linked) {
            return Ok(None);
        }
        let other = known.inode.find(self.dir(), name)?.filter(|it| Location::can_be_logged(it));
        Ok(other.map(|name| RegistryEntry { name, ..known.clone() }))
    }

    /// For the holder of what [`DirectoryState::decide`](pagepool_shmem::DirectoryState::decide) asks for:
    /// decides on `change`, and makes the files follow. After a failure it may be decided all the same, as
    /// the removed forks' intent shows, and then the next holder of the lock completes it.
    pub(crate) fn change_names(&mut self, change: &NameChange<'_>) -> Result<()> {
        self.ensure_settled()?;
        let transition = self.plan(change)?;
        let is_registered = needs_registry(change, &transition);
        if is_registered {
            self.make_room(&transition, change.to.is_none())?;
        }
        let earlier =
            transition.remove.iter().filter_map(|name| self.registry.named(name).cloned());
        let remove = transition.set.iter().map(|entry| entry.name.clone()).collect();
        let inverse = Transition { remove, set: earlier.collect(), steps: Vec::new() };
        self.state().decide(change);
        point(Point::IntentPublished);
        self.slot.segment().announce_name_change();
        let Err(error) = self.complete(change) else { return Ok(()) };
        self.locked.demand_repair();
        // A file that cannot go at all, such as a mount point, must not hold up every later change.
        let is_untouched =
            transition.steps.first().is_some_and(|step| is_file(self.dir(), &step.from));
        if is_untouched && (!is_registered || self.record(inverse).is_ok()) {
            self.state().conclude();
            let entries =
                |ids: ForkIds| ids.into_iter().filter_map(|id| self.slot.segment().relation(id?));
            entries(change.removed).for_each(RelationEntry::call_off);
            entries(change.moved).for_each(RelationEntry::end_rename);
        }
        Err(error)
    }

    /// It is safe to repeat.
    pub(super) fn complete(&mut self, change: &NameChange<'_>) -> Result<()> {
        let dir = self.dir();
        // The registry has completed a rename that was begun.
        if change.to.is_none() || is_file(dir, change.from) {
            let lost = Location::fork_names(change.to.unwrap_or(change.from));
            let files = lost
                .iter()
                .filter_map(|name| dir.open_users_file(name.as_bytes(), OFlag::O_RDWR).ok());
            let (files, transition) = (Vec::from_iter(files), self.plan(change)?);
            if needs_registry(change, &transition) {
                self.record(transition)?;
            } else {
                transition.steps.iter().try_for_each(|step| step.perform(dir))?;
            }
            self.unlinked.0.extend(files);
        }
        let (cluster, segment) = (self.slot.cluster(), self.slot.segment());
        segment.header.directory_changes.fetch_add(1, SeqCst);
        if let Some(to) = change.to {
            let _locked = self.slot.lock_relation_table(&mut Wait::default())?;
            for (id, name) in change.moved.into_iter().zip(Location::fork_names(to)) {
                if let Some((id, entry)) = id.and_then(|id| Some((id, segment.relation(id)?))) {
                    cluster.set_path(id, name.as_bytes());
                    entry.end_rename();
                }
            }
            // The catalog may have a pool for the new name.
            segment.header.is_unsettled.store(1, SeqCst);
        }
        self.state().conclude();
        Ok(())
    }
}
