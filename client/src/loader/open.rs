//! Entering a loader relation in the relation table, or finding it there.

use super::Loader;
use crate::relation::{Access, Location, Relation};
use crate::session::Session;
use crate::wait::Wait;
use crate::{Error, Result};
use pagepool_shmem::limits::{MAX_PATH, MAX_RUN_BYTES};
use pagepool_shmem::{FileIdentity, RelationId};
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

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
            let id = self.enter(session, &location, mirrored)?;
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
        session.fills.add(id, &self.fill);
        let mut relation = Relation::new(session, id, Access::ReadOnly, location);
        relation.fill = Some(self.fill);
        Ok(relation)
    }

    fn enter(
        &self,
        session: &Session,
        location: &Location,
        mirrored: Option<FileIdentity>,
    ) -> Result<RelationId> {
        let (segment, _locked) =
            (session.segment(), session.lock_relation_table(&mut Wait::default())?);
        let identity = mirrored.unwrap_or_default();
        let mut entries = segment.used_relations().iter().zip(segment.paths);
        let found = entries.find_map(|(entry, path)| {
            let is_named = || *path.get(&mut [0; MAX_PATH]) == *location.bytes;
            let is_same = entry.has_loader() && entry.identity.get() == identity;
            entry.id().filter(|_| is_same && (mirrored.is_some() || is_named()))
        });
        found.map_or_else(|| session.add_entry(location, identity, self.length, self.run_pages), Ok)
    }
}
