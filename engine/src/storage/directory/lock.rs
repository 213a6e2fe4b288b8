//! The directory's lock. If its holder dies or fails in a change that is decided, the next one completes it.

use super::registry::{self, Registry};
use super::transition::Transition;
use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::slots::{Locked, OwnedSlot, Wait};
use crate::sys::gentle_file::GentleFile;
use pagepool_shmem::limits::{MAX_FILE_NAME, MAX_PATH};
use pagepool_shmem::{DirectoryState, RelationId};
use std::cell::{RefCell, RefMut};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::SeqCst;

/// One backend's way to the names in the data directory.
pub struct Directory {
    slot: OwnedSlot,
    registry: RefCell<Registry>,
}

/// Files that have lost a name. Those that have no other are emptied when this is dropped, so that their
/// space is freed now, and not when the last backend that ever read them closes its descriptor.
#[derive(Default)]
pub(super) struct Unlinked(pub(super) Vec<GentleFile>);

impl Drop for Unlinked {
    fn drop(&mut self) {
        let nameless = self.0.iter().filter(|file| file.metadata().is_ok_and(|it| it.nlink() == 0));
        // The relation is gone, whatever comes of this.
        nameless.for_each(|file| _ = file.set_len(0));
    }
}

/// The holder of the directory's lock.
pub(crate) struct LockedDirectory<'a> {
    pub(super) slot: &'a OwnedSlot,
    pub(super) registry: RefMut<'a, Registry>,
    /// Why an earlier change could not be completed.
    obstacle: Option<String>,
    pub(super) locked: Locked<'a>,
    /// After the lock, since emptying a large file takes a while.
    pub(super) unlinked: Unlinked,
}

impl Directory {
    pub(in crate::storage) fn new(slot: &OwnedSlot) -> Self {
        Self { slot: slot.clone(), registry: RefCell::default() }
    }

    /// Takes the lock, and first completes what an earlier holder left.
    pub(crate) fn lock(&self) -> Result<LockedDirectory<'_>> {
        let (slot, what) = (&self.slot, || "the data directory".into());
        let locked =
            slot.lock(&mut Wait::default(), slot.segment().header.directory.lock(), &what)?;
        // After a stop, the files are the next daemon's.
        slot.ensure_live()?;
        let (registry, unlinked) = (self.registry.borrow_mut(), Unlinked::default());
        let mut directory = LockedDirectory { slot, registry, obstacle: None, locked, unlinked };
        if directory.locked.needs_repair() {
            directory.registry.catch_up(slot.cluster().dir())?;
            directory.obstacle = directory.repair().err().map(|error| error.to_string());
        } else if directory.state().registry() != directory.registry.position()
            || directory.registry.position().0 == 0
        {
            directory.read_registry()?;
        }
        Ok(directory)
    }

    /// Completes what an earlier holder of the lock left, if anything.
    pub fn settle(&self) -> Result<()> {
        if self.slot.segment().header.directory.lock().needs_repair() {
            self.lock()?.ensure_settled()?;
        }
        Ok(())
    }

    /// Fails unless the registry is the one that the segment last had.
    pub fn ensure_registry_is_current(&self) -> Result<()> {
        let mut directory = self.lock()?;
        *directory.registry = Registry::default();
        directory.read_registry()
    }

    /// Runs `work` with the relation's path, again if need be, until no rename has overlapped it.
    pub(in crate::storage) fn with_path<T>(
        &self,
        id: RelationId,
        work: impl Fn(&[u8]) -> T,
    ) -> Result<T> {
        let (segment, buffer) = (self.slot.segment(), &mut [0; MAX_PATH]);
        loop {
            let entry = segment.relation(id).ok_or(Error::Dropped)?;
            let Some(renames) = entry.renames() else {
                self.lock()?.ensure_settled()?;
                continue;
            };
            let outcome = work(segment.paths[id.index()].get(buffer));
            if entry.renames() == Some(renames) && entry.id() == Some(id) {
                return Ok(outcome);
            }
        }
    }
}

impl<'a> LockedDirectory<'a> {
    pub(super) fn state(&self) -> &'a DirectoryState {
        &self.slot.segment().header.directory
    }

    pub(in crate::storage) fn dir(&self) -> &'a DataDir {
        self.slot.cluster().dir()
    }

    pub(in crate::storage) fn registry(&self) -> &Registry {
        &self.registry
    }

    fn read_registry(&mut self) -> Result<()> {
        let (dir, known) = (self.dir(), self.state().registry());
        self.registry.catch_up(dir)?;
        if known.0 == 0 || known == self.registry.position() {
            self.publish_position();
            return Ok(());
        }
        let problem = "it was removed or replaced while in use; put it back, or run ctl restart";
        Err(Error::io("read", dir.path().join(registry::NAME), io::Error::other(problem)))
    }

    fn publish_position(&self) {
        self.state().set_registry(self.registry.position());
    }

    fn repair(&mut self) -> Result<()> {
        let (slot, dir) = (self.slot, self.dir());
        slot.while_syncing(|| {
            self.registry.confirm(dir).and_then(|()| self.registry.perform_steps(dir))
        })?;
        self.publish_position();
        if let Some(change) = self.state().pending(&mut [[0; MAX_FILE_NAME]; 2]) {
            self.complete(&change)?;
        }
        self.locked.repaired();
        Ok(())
    }

    /// Fails if an earlier change could not be completed. Until it is, only files that have nothing to do
    /// with it or with the log can be entered.
    pub(crate) fn ensure_settled(&self) -> Result<()> {
        self.obstacle.clone().map_or(Ok(()), |cause| {
            Err(Error::io(
                "complete an earlier change in",
                self.dir().path(),
                io::Error::other(cause),
            ))
        })
    }

    /// Does all that may fail without a consequence, before [`LockedDirectory::record`].
    pub(super) fn make_room(&mut self, transition: &Transition, frees_space: bool) -> Result<()> {
        self.ensure_settled()?;
        self.read_registry()?;
        let (slot, dir) = (self.slot, self.dir());
        let is_first = self.registry.position().0 == 0;
        let made = slot.while_syncing(|| self.registry.make_room(dir, transition, frees_space));
        self.publish_position();
        made.inspect_err(|_| {
            if is_first {
                self.locked.demand_repair()
            }
        })
    }

    /// Records a transition and performs its steps. A failure is treated as a death is.
    pub(super) fn record(&mut self, transition: Transition) -> Result<()> {
        let (slot, dir) = (self.slot, self.dir());
        let recorded = slot.while_syncing(|| {
            self.registry.add(dir, transition).and_then(|()| self.registry.perform_steps(dir))
        });
        recorded.inspect_err(|_| self.locked.demand_repair())?;
        if self.registry.is_mostly_outdated() {
            let entries = self.registry.entries().cloned().collect();
            let now = (slot.cluster().token(), slot.segment().header.redo.tail.load(SeqCst));
            if slot.while_syncing(|| self.registry.replace(dir, entries, now)).is_err() {
                // Either file will do, once it is known which one the disk has.
                self.locked.demand_repair();
            }
        }
        self.publish_position();
        Ok(())
    }
}
