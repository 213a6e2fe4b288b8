//! Entering a loader relation in the relation table, or finding it there.

use super::fill::Callback;
use super::loader::Loader;
use crate::error::{Error, Result};
use crate::relations::{OpenRelation, Relations, oid_of_pool};
use crate::slots::Wait;
use crate::storage::{Access, FoundFile, Location};
use crate::sys::identity::times;
use pagepool_shmem::limits::MAX_RUN_BYTES;
use pagepool_shmem::{CopyUp, FileIdentity, RelationId};
use std::fs::File;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

/// Opens a loader relation. It is known by the identity of the file that it mirrors, or else by its name.
pub fn open_loader(
    relations: &Relations,
    loader: Loader,
    location: Location,
    mirrored: Option<&File>,
) -> Result<OpenRelation> {
    let segment = relations.slot.segment();
    let run_bytes = u64::from(loader.run_pages) * segment.page_size() as u64;
    if !(1..=MAX_RUN_BYTES).contains(&run_bytes) {
        return Err(location.invalid("a loader's run is at least one page and at most 1 GB"));
    }
    if loader.length > segment.max_length() {
        let (relation, limit) = (location.label.into(), segment.max_length());
        return Err(Error::RelationTooLarge { relation, limit });
    }
    relations.slot.ensure_live()?;
    let pool = loader
        .pool
        .as_deref()
        .map(|name| oid_of_pool(relations.slot.cluster(), name))
        .transpose()?;
    let opened = loop {
        let id =
            relations.reclaimer.making_room(|| enter(relations, &loader, &location, mirrored))?;
        // The lock completes a drop that is decided, and shows the entry at rest.
        let entry = match relations.locks.lock_relation(id) {
            Err(Error::Dropped) => continue,
            locked => locked?,
        };
        let found = (entry.entry.length.load(SeqCst), entry.entry.run_pages.load(SeqCst));
        if found != (loader.length, loader.run_pages) {
            let (relation, (length, run_pages)) = (location.label.into(), found);
            return Err(Error::LoaderMismatch { relation, length, run_pages });
        }
        break relations.handles.note_opened(id);
    };
    if let Some((oid, entry)) = pool.zip(segment.relation(opened.id)) {
        relations.placement.wish_for_pool(entry, oid)?;
    }
    let filler = Rc::new(Callback(loader.fill));
    Ok(relations.hand_out(opened, Access::ReadOnly, location, Some(filler)))
}

fn enter(
    relations: &Relations,
    loader: &Loader,
    location: &Location,
    mirrored: Option<&File>,
) -> Result<RelationId> {
    let _locked = relations.table.lock_relation_table(&mut Wait::default())?;
    let shape = (loader.length, loader.run_pages);
    let Some(file) = mirrored else {
        let add = || relations.table.add_entry(location, FileIdentity::default(), shape, |_| {});
        return relations.table.find_loader(location).map_or_else(add, Ok);
    };
    let found =
        FoundFile::of(file).map_err(|source| Error::io("examine", &*location.label, source))?;
    let copy_up = found.copy_up(file);
    let Some(id) = relations.table.find_entry(location, &found, true) else {
        return relations.table.add_entry(location, found.identity, shape, |entry| {
            entry.set_copy_up(copy_up);
            entry.times.record(0, times(&found.metadata));
        });
    };
    if copy_up == CopyUp::Never {
        relations.slot.segment().relations[id.index()].set_copy_up(CopyUp::Never);
    }
    Ok(id)
}
