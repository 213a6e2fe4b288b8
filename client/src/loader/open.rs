//! Entering a loader relation in the relation table, or finding it there.

use super::Loader;
use crate::pool::Route;
use crate::relation::{Access, Location, Relation};
use crate::session::Session;
use crate::wait::Wait;
use crate::{Error, Result};
use pagepool_shmem::limits::{MAX_PATH, MAX_RUN_BYTES};
use pagepool_shmem::{FileIdentity, RelationId};
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

impl Session {
    /// The loader relation that mirrors a file, or else the one of this name.
    pub(crate) fn find_loader(
        &self,
        location: &Location,
        mirrored: Option<FileIdentity>,
    ) -> Option<RelationId> {
        let mut entries = self.segment().used_relations().iter().zip(self.segment().paths);
        entries.find_map(|(entry, path)| {
            let is_named = || *path.get(&mut [0; MAX_PATH]) == *location.bytes;
            entry.id().filter(|_| {
                entry.has_loader()
                    && entry.identity.get() == mirrored.unwrap_or_default()
                    && (mirrored.is_some() || is_named())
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
        mirrored: Option<FileIdentity>,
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
        let id = loop {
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
            break id;
        };
        if let Some((oid, entry)) = pool.zip(session.segment().relation(id)) {
            session.wish_for_pool(entry, oid)?;
        }
        let mut relation = Relation::new(session, id, Access::ReadOnly, location);
        relation.route = Some(Rc::new(Route::default().with_fill(Some(self.fill))));
        Ok(relation)
    }

    fn enter(
        &self,
        session: &Session,
        location: &Location,
        mirrored: Option<FileIdentity>,
    ) -> Result<RelationId> {
        let _locked = session.lock_relation_table(&mut Wait::default())?;
        let add = || {
            session.add_entry(location, mirrored.unwrap_or_default(), self.length, self.run_pages)
        };
        session.find_loader(location, mirrored).map_or_else(add, Ok)
    }
}
