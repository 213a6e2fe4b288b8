//! Temporary relations. They live in a segment that only their backend maps, so the guards and
//! batches are the usual ones, and nothing that is shared is touched or waited for.

use super::handle::{Access, Relation};
use super::location::Location;
use crate::session::Session;
use crate::stats::BackendKind;
use crate::sys::identity::identity;
use crate::{Error, Result};
use nix::fcntl::OFlag;
use pagepool_shmem::RelationId;
use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::rc::Rc;

/// What a backend has of temporary relations.
#[derive(Default)]
pub(crate) struct Temporaries {
    /// In a shared session: the local one, from the first temporary relation on.
    local: OnceCell<Rc<Session>>,
    /// In a local session: each relation's file, which has no name to open it by.
    files: RefCell<HashMap<RelationId, File>>,
}

impl Temporaries {
    pub(crate) fn local(&self) -> Option<&Session> {
        self.local.get().map(|local| &**local)
    }

    pub(crate) fn reopen(&self, id: RelationId) -> Option<io::Result<File>> {
        self.files.borrow().get(&id).map(File::try_clone)
    }
}

impl Session {
    /// For a local session, when the relation's last handle goes.
    pub(super) fn remove_temporary(&self, id: RelationId) {
        // It may have been removed already, and otherwise it goes with the backend.
        let _ = self.forget_relation(id);
        self.temporaries.files.borrow_mut().remove(&id);
    }

    fn local_session(&self) -> Result<&Rc<Session>> {
        if let Some(local) = self.temporaries.local.get() {
            return Ok(local);
        }
        let local = Rc::new(Session::attach(&self.cluster().local()?, BackendKind::Client)?);
        Ok(self.temporaries.local.get_or_init(|| local))
    }

    /// A file in the data directory that the kernel removes with its last descriptor.
    fn nameless_file(&self) -> io::Result<File> {
        self.open_file(b".", OFlag::O_TMPFILE | OFlag::O_RDWR).or_else(|_| {
            // Not every file system can, and the next best leaves an empty file if killed in between.
            let name =
                format!("pagepool.temp.{:x}.{}", self.cluster().token(), self.latches().me().0);
            let file =
                self.open_file(name.as_bytes(), OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_TRUNC)?;
            self.unlink_file(name.as_bytes()).map(|()| file).map_err(io::Error::other)
        })
    }

    pub(crate) fn create_temporary(&self) -> Result<Relation> {
        self.ensure_live()?;
        let failed =
            |source| Error::io("make a temporary file in", self.cluster().dir().path(), source);
        let (local, file) = (self.local_session()?, self.nameless_file().map_err(failed)?);
        let location = Location::temporary();
        let id = local.add_entry(&location, identity(&file).map_err(failed)?, (0, 0), |_| {})?;
        local.temporaries.files.borrow_mut().insert(id, file);
        Ok(Relation::new(local, local.note_opened(id), Access::ReadWrite, location))
    }
}
