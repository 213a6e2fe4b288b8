//! The parts of the relations layer, put together.

use super::checkpoint::Checkpointer;
use super::forks::Namer;
use super::handles::{Handles, Opened};
use super::logging::Marker;
use super::open::{Creation, Opener, Opening};
use super::open_relation::{Lease, OpenRelation};
use super::placement::Placement;
use super::reclaim::Reclaimer;
use super::refresh::Refresher;
use super::remove::Remover;
use super::rename::Renamer;
use super::resize::Resizer;
use super::table::RelationTable;
use super::trim::Trimmer;
use crate::error::{Error, Result};
use crate::pages::{Filler, Pages, RelationPages};
use crate::pools::{Evictor, Pools};
use crate::slots::OwnedSlot;
use crate::storage::{Access, Location, Logging, MAX_LOGGED_NAME, RelationLocks, Storage};
use crate::sys::gentle_file::GentleFile;
use pagepool_shmem::{FileIdentity, Intent, NewRelation, RelationId, RelationKind};
use std::cell::RefCell;
use std::rc::Rc;

/// One backend's way to relations. Each part uses only those that are listed before it.
pub struct Relations {
    pub(crate) slot: OwnedSlot,
    pub(crate) locks: Rc<RelationLocks>,
    pages: Rc<Pages>,
    pub(crate) table: Rc<RelationTable>,
    /// Which relations are open.
    pub handles: Rc<Handles>,
    /// Changes lengths.
    pub resizer: Rc<Resizer>,
    /// Says whether relations are logged.
    pub marker: Rc<Marker>,
    pub(crate) reclaimer: Rc<Reclaimer>,
    pub(super) opener: Rc<Opener>,
    /// Removes relations.
    pub remover: Rc<Remover>,
    /// Writes and syncs relations.
    pub checkpointer: Rc<Checkpointer>,
    /// Renames relations.
    pub renamer: Renamer,
    /// Keeps the redo log short.
    pub trimmer: Trimmer,
    /// Makes the pools follow the catalog.
    pub placement: Rc<Placement>,
}

impl Relations {
    pub(crate) fn new(
        storage: &Storage,
        pools: &Rc<Pools>,
        evictor: &Rc<Evictor>,
        pages: &Rc<Pages>,
    ) -> Self {
        let (
            Storage {
                directory,
                redo,
                files,
                timestamps,
                io,
                syncs,
                logged,
                locks,
                write_back,
                ..
            },
            slot,
        ) = (storage, &pools.slot);
        let table = Rc::new(RelationTable { slot: slot.clone() });
        let handles = Rc::new(Handles {
            slot: slot.clone(),
            files: files.clone(),
            timestamps: timestamps.clone(),
            table: table.clone(),
            counts: RefCell::default(),
        });
        let resizer = Rc::new(Resizer {
            slot: slot.clone(),
            files: files.clone(),
            io: io.clone(),
            write_back: write_back.clone(),
            locks: locks.clone(),
            pools: pools.clone(),
        });
        let marker = Rc::new(Marker {
            slot: slot.clone(),
            syncs: syncs.clone(),
            logged: logged.clone(),
            write_back: write_back.clone(),
            locks: locks.clone(),
            resizer: resizer.clone(),
        });
        let reclaimer = Rc::new(Reclaimer {
            slot: slot.clone(),
            syncs: syncs.clone(),
            write_back: write_back.clone(),
            locks: locks.clone(),
            pools: pools.clone(),
            resizer: resizer.clone(),
        });
        let refresher = Rc::new(Refresher {
            slot: slot.clone(),
            timestamps: timestamps.clone(),
            locks: locks.clone(),
            handles: handles.clone(),
            resizer: resizer.clone(),
        });
        let opener = Rc::new(Opener {
            slot: slot.clone(),
            directory: directory.clone(),
            files: files.clone(),
            io: io.clone(),
            locks: locks.clone(),
            table: table.clone(),
            handles: handles.clone(),
            reclaimer: reclaimer.clone(),
            refresher: refresher.clone(),
        });
        let namer = Rc::new(Namer {
            slot: slot.clone(),
            directory: directory.clone(),
            files: files.clone(),
            syncs: syncs.clone(),
            write_back: write_back.clone(),
            locks: locks.clone(),
            resizer: resizer.clone(),
            opener: opener.clone(),
        });
        let remover = Rc::new(Remover {
            table: table.clone(),
            handles: handles.clone(),
            namer: namer.clone(),
        });
        let checkpointer = Rc::new(Checkpointer {
            slot: slot.clone(),
            files: files.clone(),
            timestamps: timestamps.clone(),
            syncs: syncs.clone(),
            write_back: write_back.clone(),
            locks: locks.clone(),
            pages: pages.clone(),
            handles: handles.clone(),
            opener: opener.clone(),
            marker: marker.clone(),
        });
        let renamer = Renamer { pages: pages.clone(), namer, checkpointer: checkpointer.clone() };
        let trimmer = Trimmer {
            slot: slot.clone(),
            redo: redo.clone(),
            write_back: write_back.clone(),
            checkpointer: checkpointer.clone(),
        };
        let placement = Rc::new(Placement {
            slot: slot.clone(),
            pools: pools.clone(),
            evictor: evictor.clone(),
        });
        let (slot, locks, pages) = (slot.clone(), locks.clone(), pages.clone());
        Self {
            slot,
            locks,
            pages,
            table,
            handles,
            resizer,
            marker,
            reclaimer,
            opener,
            remover,
            checkpointer,
            renamer,
            trimmer,
            placement,
        }
    }

    /// Opens a file that exists.
    pub fn open(&self, location: Location, access: Access) -> Result<OpenRelation> {
        let opened = self.opener.open_relation(&location, Opening::existing(access))?;
        Ok(self.hand_out(opened, access, location, None))
    }

    /// Opens a file of the data directory, making it empty first if there is none, and says whether it did.
    pub fn create(&self, location: Location) -> Result<(OpenRelation, bool)> {
        self.create_if(location, &|| Ok(()))
    }

    fn create_if(
        &self,
        location: Location,
        is_allowed: &dyn Fn() -> Result<()>,
    ) -> Result<(OpenRelation, bool)> {
        let creation =
            Creation { is_allowed, remove_widow: &|| self.remover.remove_widow(&location) };
        let (opened, is_new) = self.opener.open_or_create(
            &location,
            Opening::existing(Access::ReadWrite),
            Some(creation),
        )?;
        Ok((self.hand_out(opened, Access::ReadWrite, location, None), is_new))
    }

    /// As [`Relations::create`], for a relation that is to have `logging` at least. If that is refused, it
    /// leaves no new file behind.
    pub fn create_logged(&self, location: Location, logging: Logging) -> Result<OpenRelation> {
        loop {
            let (relation, is_new) = self.create(location.clone())?;
            match self.set_logging(&relation, &|now| now.max(logging)) {
                // Then this call comes after that drop.
                Err(Error::Dropped) => continue,
                Err(error) if is_new => {
                    self.remover.unmake(relation.id(), &location);
                    return Err(error);
                }
                raised => return raised.map(|()| relation),
            }
        }
    }

    /// Runs `open` on the name of the overflow fork of `main`, again if a rename has overtaken it.
    fn open_overflow(
        &self,
        main: &OpenRelation,
        open: impl Fn(Location, &dyn Fn() -> Result<()>) -> Result<OpenRelation>,
    ) -> Result<OpenRelation> {
        let current = || self.handles.files.current_location(main.id(), main.location());
        loop {
            let name = current()?;
            let is_current = || {
                let is_dropped = self.slot.segment().relations[main.id().index()].intent()
                    == Some(Intent::Forget);
                if !is_dropped && current()?.bytes == name.bytes {
                    Ok(())
                } else {
                    Err(Error::Dropped)
                }
            };
            let fork = open(name.overflow()?, &is_current);
            match is_current() {
                Ok(()) if !matches!(fork, Err(Error::Dropped)) => return fork,
                // This waits for a drop that is under way.
                _ => drop(self.locks.lock_relation(main.id())?),
            }
        }
    }

    /// Opens the overflow fork of `main`, making it first if there is none.
    pub fn overflow(&self, main: &OpenRelation) -> Result<OpenRelation> {
        let fork =
            self.open_overflow(main, |name, is_current| Ok(self.create_if(name, is_current)?.0))?;
        self.marker.follow(fork.id(), main.id(), &|now| now).map(|()| fork)
    }

    /// Sets what both forks of `main` are protected against, to what `choose` makes of it as it is.
    pub fn set_logging(
        &self,
        main: &OpenRelation,
        choose: &dyn Fn(Logging) -> Logging,
    ) -> Result<()> {
        self.pages.ensure_no_batch("change a relation's logging")?;
        let location = self.handles.files.current_location(main.id(), main.location())?;
        let is_named = Location::name(&location.label).is_ok() && location.is_name();
        if !is_named
            || main.has_loader()
            || self.slot.cluster().is_local()
            || location.bytes.len() > MAX_LOGGED_NAME
        {
            let reason = format!(
                "only a relation that was opened by a name of up to {MAX_LOGGED_NAME} bytes, and has a file, can be logged"
            );
            return Err(Error::Logging { relation: location.label.to_string(), reason });
        }
        let with_fork = |work: &dyn Fn(RelationId) -> Result<()>| match self
            .open_overflow(main, |name, _| self.open(name, Access::ReadWrite))
        {
            Err(Error::NotFound { .. }) => Ok(()),
            fork => work(fork?.id()),
        };
        // So that a death in between does not leave a logged relation with a fork that is not.
        let wanted = choose(self.marker.logging(main.id())?);
        if wanted != Logging::Unlogged {
            with_fork(&|fork| self.marker.set_logging(fork, &|now| now.max(wanted)))?;
        }
        let outcome = self.marker.set_logging(main.id(), choose);
        outcome.and(with_fork(&|fork| self.marker.follow(fork, main.id(), choose)))
    }

    /// In a local segment: makes an empty file with no name a temporary relation.
    pub(crate) fn adopt_nameless(
        &self,
        file: GentleFile,
        identity: FileIdentity,
    ) -> Result<OpenRelation> {
        let location = Location::temporary();
        let new = NewRelation { kind: RelationKind::Temporary, identity, length: 0, run_pages: 1 };
        let id = self.table.add_entry(&location, new, |_| {})?;
        self.handles.files.set_nameless(id, Some(file));
        Ok(self.hand_out(self.handles.note_opened(id), Access::ReadWrite, location, None))
    }

    /// Keeps a relation open beyond the call that opened it.
    pub(crate) fn hand_out(
        &self,
        opened: Opened<'_>,
        access: Access,
        location: Location,
        filler: Option<Rc<dyn Filler>>,
    ) -> OpenRelation {
        let id = std::mem::ManuallyDrop::new(opened).id;
        let (handles, remover) = (self.handles.clone(), self.remover.clone());
        let _lease = Rc::new(Lease { id, is_by_path: !location.is_name(), handles, remover });
        OpenRelation {
            pages: RelationPages::new(&self.pages, id, access, location, filler),
            _lease,
        }
    }
}
