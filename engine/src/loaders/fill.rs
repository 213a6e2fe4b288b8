//! The miss path of a loader relation.

use super::turns::{Asked, RunTurn};
use crate::cluster::Cluster;
use crate::error::{Error, LoadError, Result};
use crate::loads::Load;
use crate::pages::{Bulk, Filler, Found, Hits, Making, Misses, Route};
use crate::pools::{Departure, Runs};
use crate::slots::{Claim, Patience};
use pagepool_shmem::Tag;
use pagepool_shmem::limits::MAX_BURST_PAGES;
use std::sync::atomic::Ordering::Relaxed;

/// Makes one run of pages.
pub(super) type Fill = dyn Fn(u32, &mut [u8]) -> Result<(), LoadError>;

/// Serves misses by calling a user's function.
pub(super) struct Callback(pub(super) Box<Fill>);

/// What came of a wish for some pages of a run.
enum Answer<'m, T> {
    /// They were there, or another backend has made them meanwhile.
    Found(T),
    /// For a try: another backend is making them.
    Busy,
    Made(Made<'m>),
}

/// A run that the loader has just made, and that is in no frame yet.
struct Made<'m> {
    misses: &'m Misses,
    load: Load,
    run: Tag,
    bytes: Vec<u8>,
}

impl Filler for Callback {
    fn find_or_fill<'m>(
        &self,
        misses: &'m Misses,
        tag: Tag,
        route: Option<&Route>,
        patience: Patience,
    ) -> Result<Found<'m>> {
        loop {
            match self.obtain(misses, tag, patience, || misses.slot.look_up(tag))? {
                Answer::Found(frame) => return Ok(Found::Resident(frame)),
                Answer::Busy => return Ok(Found::Busy),
                Answer::Made(made) => {
                    if let Some(claim) = made.install(tag, route)? {
                        return Ok(Found::Loaded(claim));
                    }
                }
            }
        }
    }

    fn read_run(
        &self,
        hits: &Hits,
        run: Tag,
        offset: usize,
        buffer: &mut [u8],
        route: Option<&Route>,
    ) -> Result<()> {
        let first = Tag(run.0 + (offset / hits.slot.page_size()) as u64);
        loop {
            let copy = || copy_if_whole(hits, first, offset % hits.slot.page_size(), buffer);
            let Answer::Made(made) = self.obtain(&hits.misses, first, Patience::Wait, copy)? else {
                return Ok(());
            };
            if !made.load.is_outdated() {
                buffer.copy_from_slice(&made.bytes[offset..][..buffer.len()]);
                return made.install(first, route).map(drop);
            }
        }
    }
}

/// Fills `buffer` from byte `start` of the page `first` on, if all those pages are there from one call.
fn copy_if_whole(hits: &Hits, first: Tag, start: usize, buffer: &mut [u8]) -> Result<Option<()>> {
    let size = hits.slot.page_size();
    let tags = (first.0..).map(Tag).take((start + buffer.len()).div_ceil(size));
    // So that no page counts as a hit for a read that is bound to miss.
    for tag in tags.clone() {
        if hits.slot.look_up(tag)?.is_none() {
            return Ok(None);
        }
    }
    let (mut rest, mut start, mut origin) = (buffer, start, None);
    for tag in tags {
        let page = hits.look_at(tag, Patience::Wait)?;
        let Some(mut page) = page.filter(|it| it.origin() == *origin.get_or_insert(it.origin()))
        else {
            return Ok(None);
        };
        page.count_as_hit();
        let (piece, later) = rest.split_at_mut(rest.len().min(size - start));
        piece.copy_from_slice(&page[start..][..piece.len()]);
        (rest, start) = (later, 0);
    }
    Ok(Some(()))
}

impl Callback {
    /// Makes the run of `tag`, unless `look` finds what is wanted first.
    fn obtain<'m, T>(
        &self,
        misses: &'m Misses,
        tag: Tag,
        patience: Patience,
        mut look: impl FnMut() -> Result<Option<T>>,
    ) -> Result<Answer<'m, T>> {
        let (segment, mut turn) = (misses.slot.segment(), RunTurn::new(&misses.slot));
        loop {
            misses.slot.ensure_live()?;
            if let Some(found) = look()? {
                return Ok(Answer::Found(found));
            }
            let entry = segment.relation(tag.relation()).ok_or(Error::Dropped)?;
            let run_pages = entry.run_pages().max(1);
            let run = Tag(tag.0 - u64::from(tag.block() % run_pages));
            let Some(source) = misses.source(tag)? else {
                drop(misses.locks.lock_relation(tag.relation())?);
                continue;
            };
            let load = match turn.ask(run, tag, patience)? {
                Asked::Granted(load) => load,
                Asked::Waited => continue,
                Asked::Busy => return Ok(look()?.map_or(Answer::Busy, Answer::Found)),
            };
            if let Some(found) = look()? {
                return Ok(Answer::Found(found));
            }
            let bytes = self.call(misses.slot.cluster(), run, run_pages, source.length)?;
            return Ok(Answer::Made(Made { misses, load, run, bytes }));
        }
    }

    fn call(&self, cluster: &Cluster, run: Tag, run_pages: u32, length: u64) -> Result<Vec<u8>> {
        let size = cluster.segment().page_size() as u64;
        let length = (length - u64::from(run.block()) * size).min(u64::from(run_pages) * size);
        let mut bytes = vec![0; length as usize];
        let number = run.block() / run_pages;
        self.0(number, &mut bytes).map_err(|source| Error::LoaderFailed {
            relation: cluster.relation_label(run.relation()),
            run: number,
            source,
        })?;
        Ok(bytes)
    }
}

impl<'m> Made<'m> {
    /// Puts the run in frames, and keeps that of `wanted`. `None` if the bytes are outdated, or that
    /// page is there from another call.
    fn install(self, wanted: Tag, route: Option<&Route>) -> Result<Option<Claim<'m>>> {
        let (misses, pages) =
            (self.misses, self.bytes.len().div_ceil(self.misses.slot.page_size()));
        let tags = (self.run.0..).map(Tag).take(pages);
        if pages > 1 && !self.load.is_outdated() {
            self.drop_remains(tags.clone());
        }
        let making = Making::begin(misses, pages);
        let mut kept = None;
        while kept.is_none() && !self.load.is_outdated() && misses.slot.look_up(wanted)?.is_none() {
            let reserved = misses.reserve(wanted, route, Patience::Wait)?;
            kept = reserved.and_then(|(claim, _)| self.copy_in(&making, claim));
        }
        let Some(kept) = kept else { return Ok(None) };
        let frames =
            misses.slot.segment().pools[kept.descriptor().pool().index()].frames.load(Relaxed);
        // The later pages come first, as the likelier to be wanted next.
        let (earlier, later): (Vec<_>, Vec<_>) =
            tags.filter(|&tag| tag != wanted).partition(|&tag| tag < wanted);
        let room = frames as usize - 1;
        let (later, earlier) = (&later[..later.len().min(room)], &earlier[..]);
        let earlier = &earlier[earlier.len().saturating_sub(room - later.len())..];
        for tags in later.chunks(MAX_BURST_PAGES).chain(earlier.chunks(MAX_BURST_PAGES)) {
            let (claims, _) = Bulk(misses).reserve(tags, None);
            claims.into_iter().for_each(|claim| _ = self.copy_in(&making, claim));
        }
        Ok(Some(kept))
    }

    /// Frees what is left of an earlier call, so that the run is of one origin again. If that is all
    /// of it, another loader was quicker, and its bytes stay.
    fn drop_remains(&self, tags: impl Iterator<Item = Tag> + Clone) {
        let (runs, segment) = (Runs(&self.misses.pools), self.misses.slot.segment());
        let remains =
            Vec::from_iter(tags.clone().filter_map(|tag| Some((tag, segment.table.probe(tag)?.0))));
        let origin = |&(_, frame): &(Tag, _)| segment.origin_of(frame);
        if remains.len() == tags.count()
            && remains.iter().all(|it| origin(it) == origin(&remains[0]))
        {
            return;
        }
        for pages in remains.chunks(MAX_BURST_PAGES) {
            let claims = pages.iter().filter_map(|&(tag, frame)| runs.claim_unpinned(tag, frame));
            runs.free(claims.collect(), Departure::Dropped);
        }
    }

    /// Fills a frame that has just been reserved, or frees it if the bytes are outdated.
    fn copy_in(&self, making: &Making<'_>, mut claim: Claim<'m>) -> Option<Claim<'m>> {
        // After the frame is tagged, so an invalidation either shows here or finds the frame.
        if self.load.is_outdated() {
            // A frame that cannot be freed now is collected later.
            let _ = self.misses.pools.free_frame(claim);
            return None;
        }
        let start =
            (claim.descriptor().tag().0 - self.run.0) as usize * self.misses.slot.page_size();
        making.put(&mut claim, |page| {
            let length = page.len().min(self.bytes.len() - start);
            page[..length].copy_from_slice(&self.bytes[start..][..length]);
            length
        });
        Some(claim)
    }
}
