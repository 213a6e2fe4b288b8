//! The parts of the relations layer, put together.

use super::checkpoint::Checkpointer;
use super::handles::{Handles, Opened};
use super::logging::Marker;
use super::open::{Opener, Opening};
use super::open_relation::{Lease, OpenRelation};
use super::placement::Placement;
use super::reclaim::Reclaimer;
use super::refresh::Refresher;
use super::remove::Remover;
use super::resize::Resizer;
use super::table::RelationTable;
use crate::error::{Error, Result};
use crate::pages::{Filler, Pages, RelationPages};
use crate::pools::{Evictor, Pools};
use crate::slots::OwnedSlot;
use crate::storage::{Access, Location, Logging, RelationLocks, Storage};
use pagepool_shmem::{FileIdentity, NewRelation, RelationKind};
use std::cell::RefCell;
use std::fs::File;
use std::rc::Rc;

/// It leaves room for the prefixes of a mark and of an overflow fork.
const MAX_LOGGED_NAME: usize = 237;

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
    opener: Rc<Opener>,
    /// Removes relations.
    pub remover: Rc<Remover>,
    /// Writes and syncs relations.
    pub checkpointer: Rc<Checkpointer>,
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
        let (Storage { files, timestamps, io, syncs, logged, locks, write_back, .. }, slot) =
            (storage, &pools.slot);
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
            files: files.clone(),
            io: io.clone(),
            locks: locks.clone(),
            table: table.clone(),
            handles: handles.clone(),
            reclaimer: reclaimer.clone(),
            refresher: refresher.clone(),
        });
        let remover = Rc::new(Remover {
            slot: slot.clone(),
            files: files.clone(),
            syncs: syncs.clone(),
            write_back: write_back.clone(),
            locks: locks.clone(),
            table: table.clone(),
            resizer: resizer.clone(),
            opener: opener.clone(),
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
            placement,
        }
    }

    /// Opens a file that exists.
    pub fn open(&self, location: Location, access: Access) -> Result<OpenRelation> {
        let opened = self.opener.open_relation(&location, Opening::existing(access))?;
        Ok(self.hand_out(opened, access, location, None))
    }

    /// Opens a file of the data directory, making it empty first if there is none.
    pub fn create(&self, location: Location) -> Result<OpenRelation> {
        let opening = Opening::existing(Access::ReadWrite);
        let clear_the_way = || self.clear_the_way(&location);
        let opened = self.opener.open_or_create(&location, opening, Some(&clear_the_way))?;
        Ok(self.hand_out(opened, Access::ReadWrite, location, None))
    }

    /// Removes what a dropped relation may have left, so that a new one does not inherit it.
    pub fn clear_the_way(&self, location: &Location) -> Result<()> {
        self.remover.remove_widowed_fork(location)?;
        self.locks.logged.remove_widowed_mark(&location.label)
    }

    /// Opens the overflow fork of `main`, making it first if there is none.
    pub fn overflow(&self, main: &OpenRelation) -> Result<OpenRelation> {
        let fork = self.create(main.location().overflow()?)?;
        self.marker.follow(fork.id(), main.id()).map(|()| fork)
    }

    /// Sets what both forks of `main` are protected against.
    pub fn set_logging(&self, main: &OpenRelation, logging: Logging) -> Result<()> {
        self.pages.ensure_no_batch("change a relation's logging")?;
        let location = main.location();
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
        self.marker.set_logging(main.id(), logging)?;
        match self.open(location.overflow()?, Access::ReadWrite) {
            Err(Error::NotFound { .. }) => Ok(()),
            fork => self.marker.follow(fork?.id(), main.id()),
        }
    }

    /// In a local segment: makes an empty file with no name a temporary relation.
    pub(crate) fn adopt_nameless(
        &self,
        file: File,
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
