//! Entering a loader relation in the relation table, or finding it there.

use super::Loader;
use crate::pool::Route;
use crate::relation::{Access, FoundFile, Location, Relation};
use crate::session::Session;
use crate::sys::identity::times;
use crate::wait::Wait;
use crate::{Error, Result};
use pagepool_shmem::limits::{MAX_PATH, MAX_RUN_BYTES};
use pagepool_shmem::{CopyUp, FileIdentity, RelationId};
use std::fs::File;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

impl Session {
    /// The loader relation of this name.
    pub(crate) fn find_loader(&self, location: &Location) -> Option<RelationId> {
        let mut entries = self.segment().used_relations().iter().zip(self.segment().paths);
        entries.find_map(|(entry, path)| {
            entry.id().filter(|_| {
                entry.has_loader()
                    && entry.identity.get() == FileIdentity::default()
                    && *path.get(&mut [0; MAX_PATH]) == *location.bytes
            })
        })
    }
}

impl Loader {
    /// The relation is known by the identity of the file that it mirrors, or else by its name.
    pub(crate) fn open(
        self,
        session: &Rc<Session>,
        location: Location,
        mirrored: Option<&File>,
    ) -> Result<Relation> {
        let run_bytes = u64::from(self.run_pages) * session.segment().page_size() as u64;
        if !(1..=MAX_RUN_BYTES).contains(&run_bytes) {
            return Err(location.invalid("a loader's run is at least one page and at most 1 GB"));
        }
        if self.length > session.max_length() {
            let (relation, limit) = (location.label.into(), session.max_length());
            return Err(Error::RelationTooLarge { relation, limit });
        }
        session.ensure_live()?;
        let pool = self.pool.as_deref().map(|name| session.oid_of_pool(name)).transpose()?;
        let opened = loop {
            let id = session.making_room(|| self.enter(session, &location, mirrored))?;
            // The lock completes a drop that is decided, and shows the entry at rest.
            let entry = match session.lock_relation(id) {
                Err(Error::Dropped) => continue,
                locked => locked?,
            };
            let found = (entry.entry.length.load(SeqCst), entry.entry.run_pages.load(SeqCst));
            if found != (self.length, self.run_pages) {
                let (relation, (length, run_pages)) = (location.label.into(), found);
                return Err(Error::LoaderMismatch { relation, length, run_pages });
            }
            break session.note_opened(id);
        };
        if let Some((oid, entry)) = pool.zip(session.segment().relation(opened.id)) {
            session.wish_for_pool(entry, oid)?;
        }
        let mut relation = Relation::new(session, opened, Access::ReadOnly, location);
        relation.route = Some(Rc::new(Route::default().with_fill(Some(self.fill))));
        Ok(relation)
    }

    fn enter(
        &self,
        session: &Session,
        location: &Location,
        mirrored: Option<&File>,
    ) -> Result<RelationId> {
        let _locked = session.lock_relation_table(&mut Wait::default())?;
        let shape = (self.length, self.run_pages);
        let Some(file) = mirrored else {
            let add = || session.add_entry(location, FileIdentity::default(), shape, |_| {});
            return session.find_loader(location).map_or_else(add, Ok);
        };
        let found =
            FoundFile::of(file).map_err(|source| Error::io("examine", &*location.label, source))?;
        let copy_up = found.copy_up(file);
        let Some(id) = session.find_entry(location, &found, true) else {
            return session.add_entry(location, found.identity, shape, |entry| {
                entry.set_copy_up(copy_up);
                entry.times.record(0, times(&found.metadata));
            });
        };
        if copy_up == CopyUp::Never {
            session.segment().relations[id.index()].set_copy_up(CopyUp::Never);
        }
        Ok(id)
    }
}
