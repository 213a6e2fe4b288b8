//! Entering a loader relation in the relation table, or finding it there.

use super::fill::Callback;
use super::loader::Loader;
use crate::error::{Error, Result};
use crate::relations::{OpenRelation, Opened, Relations, oid_of_pool};
use crate::slots::Wait;
use crate::storage::{Access, FoundFile, Location};
use crate::sys::identity::times;
use pagepool_shmem::limits::MAX_RUN_BYTES;
use pagepool_shmem::{CopyUp, FileIdentity, NewRelation, RelationEntry, RelationId, RelationKind};
use std::fs::File;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

/// What all who open a relation with no file must agree on.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Shape {
    pub(crate) length: u64,
    pub(crate) run_pages: u32,
    pub(crate) kind: RelationKind,
}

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
    let kind = if mirrored.is_some() { RelationKind::Mirror } else { RelationKind::Loader };
    let shape = Shape { length: loader.length, run_pages: loader.run_pages, kind };
    let opened =
        open_fileless(relations, shape, &location, mirrored, loader.pool.as_deref(), |_, _| {})?;
    Ok(relations.hand_out(opened, Access::ReadOnly, location, Some(Rc::new(Callback(loader.fill)))))
}

/// Finds or adds the entry of a relation with no file. `prepare` completes a new one, which will use a
/// pool of so many frames.
pub(crate) fn open_fileless<'r>(
    relations: &'r Relations,
    shape: Shape,
    location: &Location,
    mirrored: Option<&File>,
    pool: Option<&str>,
    prepare: impl Fn(&RelationEntry, u32),
) -> Result<Opened<'r>> {
    let (segment, cluster) = (relations.slot.segment(), relations.slot.cluster());
    relations.slot.ensure_live()?;
    let oid = pool.map(|name| oid_of_pool(cluster, name)).transpose()?;
    let prepare = |entry: &RelationEntry| {
        let wished = segment.pools.iter().find(|pool| Some(pool.oid.load(SeqCst)) == oid);
        let pool = wished.unwrap_or(&segment.pools[segment.home_of(entry).index()]);
        prepare(entry, pool.target.load(SeqCst));
    };
    let opened = loop {
        let id = relations
            .reclaimer
            .making_room(|| enter(relations, shape, location, mirrored, prepare))?;
        // The lock completes a drop that is decided, and shows the entry at rest.
        let locked = match relations.locks.lock_relation(id) {
            Err(Error::Dropped) => continue,
            locked => locked?,
        };
        let (length, run_pages) = (locked.entry.length(), locked.entry.run_pages());
        if locked.entry.kind() != shape.kind {
            return Err(location.invalid("a cache and a loader relation cannot have the same name"));
        }
        if (length, run_pages) != (shape.length, shape.run_pages) {
            let relation = location.label.to_string();
            return Err(Error::LoaderMismatch { relation, length, run_pages });
        }
        break relations.handles.note_opened(id);
    };
    if let Some((oid, entry)) = oid.zip(segment.relation(opened.id)) {
        relations.placement.wish_for_pool(entry, oid)?;
    }
    Ok(opened)
}

fn enter(
    relations: &Relations,
    shape: Shape,
    location: &Location,
    mirrored: Option<&File>,
    prepare: impl Fn(&RelationEntry),
) -> Result<RelationId> {
    let _locked = relations.slot.lock_relation_table(&mut Wait::default())?;
    let Shape { length, run_pages, kind } = shape;
    let new = |identity| NewRelation { kind, identity, length, run_pages };
    let Some(file) = mirrored else {
        let add = || relations.table.add_entry(location, new(FileIdentity::default()), prepare);
        return relations.table.find_by_name(location).map_or_else(add, Ok);
    };
    let found =
        FoundFile::of(file).map_err(|source| Error::io("examine", &*location.label, source))?;
    let copy_up = found.copy_up(file);
    let Some(id) = relations.table.find_entry(location, &found, kind) else {
        return relations.table.add_entry(location, new(found.identity), |entry| {
            entry.set_copy_up(copy_up);
            entry.times().record(0, times(&found.metadata));
        });
    };
    if copy_up == CopyUp::Never {
        relations.slot.segment().relations[id.index()].set_copy_up(CopyUp::Never);
    }
    Ok(id)
}
