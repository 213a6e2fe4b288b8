//! The miss path. The backend that misses does the work, and holds only its claims during I/O.

use super::claim::Claim;
use crate::pool::Route;
use crate::session::Session;
use crate::wait::Patience;
use crate::{Error, Result};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{Descriptor, Flag, FrameId, PoolId, RelationEntry, Tag};
use std::io::IoSliceMut;
use std::sync::atomic::Ordering::SeqCst;

pub(crate) enum Found<'a> {
    /// A frame that had the tag a moment ago.
    Resident(FrameId),
    /// A frame that this backend has just filled, and that nobody else holds.
    Loaded(Claim<'a>),
    /// For a try: another backend's loader is making the page.
    Busy,
}

/// A relation's pool and length, at a moment when one of its pages may be loaded.
#[derive(Clone, Copy)]
pub(crate) struct Source {
    pool: PoolId,
    pub(crate) length: u64,
}

impl Session {
    pub(crate) fn find_or_load(
        &self,
        tag: Tag,
        route: Option<&Route>,
        patience: Patience,
    ) -> Result<Found<'_>> {
        // A probe that fails wrongly is caught when the page is entered, so the first needs no lock.
        let mut found = self.segment().table.probe(tag).map(|(frame, _)| frame);
        loop {
            self.ensure_live()?;
            if let Some(frame) = found {
                return Ok(Found::Resident(frame));
            }
            if let Some(entry) =
                self.segment().relation(tag.relation()).filter(|it| it.has_loader())
            {
                return self.find_or_fill(entry, tag, route, patience);
            }
            if let Some((claim, length)) = self.reserve(tag, route, Patience::Wait)? {
                return match self.read_into(
                    std::slice::from_ref(&claim),
                    length,
                    &mut [IoSliceMut::new(&mut [])],
                ) {
                    Ok(()) => Ok(Found::Loaded(claim)),
                    Err(error) => Err(self.abandon_load([claim], error)),
                };
            }
            found = self.look_up(tag)?;
        }
    }

    /// Loads up to `limit` pages from `first` on with one read, and gives their frames. It stops at
    /// a page that is resident, or for which it would have to wait.
    pub(crate) fn load_run(&self, first: Tag, limit: usize, route: &Route) -> Result<Vec<FrameId>> {
        let (mut claims, mut length) = (Vec::with_capacity(limit), 0);
        let is_absent = |tag: &Tag| self.segment().table.probe(*tag).is_none();
        for tag in (first.0..).map(Tag).take(limit).take_while(is_absent) {
            // Whatever is in the way, an ordinary miss on that page meets it too, and deals with it.
            let Ok(Some((claim, latest_length))) = self.reserve(tag, Some(route), Patience::Try)
            else {
                break;
            };
            claims.push(claim);
            length = latest_length;
        }
        let mut pieces = Vec::from_iter(claims.iter().map(|_| IoSliceMut::new(&mut [])));
        match self.read_into(&claims, length, &mut pieces) {
            Ok(()) => Ok(claims.iter().map(Claim::frame).collect()),
            Err(error) => Err(self.abandon_load(claims, error)),
        }
    }

    /// Claims an empty frame and tags it, and gives the relation's length too. `None` if another
    /// backend got in the way, and the caller should look again.
    pub(crate) fn reserve(
        &self,
        tag: Tag,
        route: Option<&Route>,
        patience: Patience,
    ) -> Result<Option<(Claim<'_>, u64)>> {
        // 1. Check that the page exists, before anything is evicted for it.
        let Some(Source { pool, .. }) = self.source(tag)? else {
            if patience == Patience::Wait {
                drop(self.lock_relation(tag.relation())?);
            }
            return Ok(None);
        };
        // 2. Get an empty frame: the ring's, a free one, or the policy's victim.
        let Some(claim) =
            self.take_frame_or_spare(self.pool_of_route(route, pool), tag, route, patience)?
        else {
            return Ok(None);
        };
        // 3. Enter it in the table, so that others who want the page wait for this one read.
        let is_entered = self.lock_table(tag).map(|_locked| {
            let table = &self.segment().table;
            table.find(tag).is_none().then(|| table.insert(claim.frame(), tag)).is_some()
        });
        // 4. Check again. From here on a truncate, drop, move or stop sees the frame.
        match is_entered.and_then(|is_entered| if is_entered { self.source(tag) } else { Ok(None) })
        {
            Ok(Some(source)) if source.pool == pool => {
                route.inspect(|route| self.add_to_ring(route, &claim, tag));
                Ok(Some((claim, source.length)))
            }
            Ok(_) => self.free_frame(claim).map(|()| None),
            Err(error) => Err(self.abandon_load([claim], error)),
        }
    }

    /// 5. Reads the consecutive pages that `claims` were reserved for. `pieces` has room for each.
    fn read_into<'p>(
        &self,
        claims: &'p [Claim<'_>],
        length: u64,
        pieces: &mut [IoSliceMut<'p>],
    ) -> Result<()> {
        let Some(first) = claims.first().map(|claim| claim.descriptor().tag()) else {
            return Ok(());
        };
        for (claim, piece) in claims.iter().zip(&mut *pieces) {
            // SAFETY: the frame is claimed and invalid, so nobody holds it or will be admitted.
            let page = unsafe { &mut *self.segment().page(claim.frame()) };
            let start = u64::from(claim.descriptor().tag().block()) * page.len() as u64;
            let (inside, outside) =
                page.split_at_mut(length.saturating_sub(start).min(page.len() as u64) as usize);
            if !outside.is_empty() {
                outside.fill(0);
            }
            *piece = IoSliceMut::new(inside);
        }
        self.read_pages(first, pieces)?;
        point(Point::PageRead);
        let holes_from = self.segment().relations[first.relation().index()].holes_from.load(SeqCst);
        for descriptor in claims.iter().map(Claim::descriptor) {
            descriptor.set(Flag::Unreserved, self.offset_of(descriptor.tag()) >= holes_from);
            descriptor.set(Flag::InSpareFrame, descriptor.pool() == PoolId::SPARE);
            self.finish_load(descriptor);
        }
        Ok(())
    }

    pub(crate) fn finish_load(&self, descriptor: &Descriptor) {
        descriptor.validate();
        point(Point::PageValidated);
        self.counters(descriptor.pool()).reads.add(1);
        self.trace(descriptor);
    }

    #[cold]
    fn abandon_load<'a>(&self, claims: impl IntoIterator<Item = Claim<'a>>, error: Error) -> Error {
        // The first error is the one to report, and a frame that is left is collected later.
        claims.into_iter().for_each(|claim| _ = self.free_frame(claim));
        error
    }

    /// The pool that a relation's pages go to. One that lacks its frames yet is passed over.
    pub(crate) fn home_of(&self, relation: &RelationEntry) -> PoolId {
        let pool = PoolId(relation.pool.load(SeqCst) as u8);
        if self.segment().pools[pool.index()].is_serving() { pool } else { PoolId::DEFAULT }
    }

    /// `None` while a truncate or drop that covers the page is under way.
    pub(crate) fn source(&self, tag: Tag) -> Result<Option<Source>> {
        self.ensure_live()?;
        let Some(relation) = self.segment().relation(tag.relation()) else {
            return Err(Error::Dropped);
        };
        // In this order: a truncate sets the length before it lowers the fence.
        let is_fenced = relation.is_fenced(tag.block()) && tag.block() != u32::MAX;
        let (length, pool) = (relation.length.load(SeqCst), self.home_of(relation));
        if relation.id() != Some(tag.relation()) {
            Err(Error::Dropped)
        } else if is_fenced {
            Ok(None)
        } else if u64::from(tag.block()) * self.segment().page_size() as u64 >= length {
            Err(Error::BlockOutOfRange {
                relation: self.relation_label(tag.relation()),
                block: tag.block(),
            })
        } else {
            Ok(Some(Source { pool, length }))
        }
    }
}
