//! The miss path, in the order of its steps. The backend that misses does the work, and holds only
//! its claims during I/O.

use super::route::Route;
use crate::cluster::pool_name;
use crate::error::{Error, Result};
use crate::pools::{Departure, PassedOver, Pools, Runs, Tracer, all_frames_are_pinned};
use crate::slots::{Claim, OwnedSlot, Patience, Wait};
use crate::storage::{FileIo, Log, RelationLocks, Sums, WriteBack, ensure_no_sync_error};
use pagepool_policies::Hint;
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{Descriptor, Flag, FrameId, Mode, PoolId, Tag};
use std::io::IoSliceMut;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How long a victim's write-back by somebody else is waited for, before another victim is tried.
const FLUSHER_PATIENCE: Duration = Duration::from_millis(250);
/// Writes that are tried again, when no victim is left but those that failed before.
const RETRIED_WRITES: u32 = 16;
/// A search of a whole pool in vain is repeated after one miss for every so many of its frames.
const FRAMES_PER_DIVERTED_MISS: u32 = 64;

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
    pub(super) pool: PoolId,
    pub(crate) length: u64,
}

/// Loads pages.
pub struct Misses {
    pub(crate) slot: OwnedSlot,
    pub(crate) io: Rc<FileIo>,
    pub(crate) log: Rc<Log>,
    pub(crate) sums: Rc<Sums>,
    pub(crate) write_back: Rc<WriteBack>,
    pub(crate) locks: Rc<RelationLocks>,
    pub(crate) pools: Rc<Pools>,
    pub(crate) tracer: Tracer,
}

impl Misses {
    /// Finds the page `tag`, or else reserves a frame for it and reads it.
    pub(crate) fn find_or_load(&self, tag: Tag, route: Option<&Route>) -> Result<Found<'_>> {
        // A probe that fails wrongly is caught when the page is entered, so the first needs no lock.
        let mut found = self.slot.segment().table.probe(tag).map(|(frame, _)| frame);
        loop {
            self.slot.ensure_live()?;
            if let Some(frame) = found {
                return Ok(Found::Resident(frame));
            }
            if let Some((mut claim, length)) = self.reserve(tag, route, Patience::Wait)? {
                let (offset, room) =
                    (self.slot.segment().offset_of(tag), self.room(&mut claim, length));
                let read = self.io.read_pages(tag.relation(), offset, &mut [room]);
                if let Err(error) = read.and_then(|()| self.finish_read(&claim)) {
                    return Err(self.abandon_load([claim], error));
                }
                return Ok(Found::Loaded(claim));
            }
            found = self.slot.look_up(tag)?;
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
                drop(self.locks.lock_relation(tag.relation())?);
            }
            return Ok(None);
        };
        // 2. Get an empty frame: the ring's, a free one, or the policy's victim.
        let target = route.map_or(pool, |route| route.pool(&self.pools, pool));
        let Some(claim) = self.take_frame_or_spare(target, tag, route, patience)? else {
            return Ok(None);
        };
        // 3. Enter it in the table, so that others who want the page wait for this one read.
        let is_entered = self.slot.lock_table(tag).map(|_locked| {
            let table = &self.slot.segment().table;
            table.find(tag).is_none().then(|| table.insert(claim.frame(), tag)).is_some()
        });
        // 4. Check again. From here on a truncate, drop, move or stop sees the frame.
        match is_entered.and_then(|is_entered| if is_entered { self.source(tag) } else { Ok(None) })
        {
            Ok(Some(source)) if source.pool == pool => {
                route.inspect(|route| route.add_to_ring(&self.pools, std::slice::from_ref(&claim)));
                Ok(Some((claim, source.length)))
            }
            Ok(_) => self.pools.free_frame(claim).map(|()| None),
            Err(error) => Err(self.abandon_load([claim], error)),
        }
    }

    /// Step 1. `None` while a truncate or drop that covers the page is under way.
    pub(crate) fn source(&self, tag: Tag) -> Result<Option<Source>> {
        self.slot.ensure_live()?;
        let Some(relation) = self.slot.segment().relation(tag.relation()) else {
            return Err(Error::Dropped);
        };
        // In this order: a truncate sets the length before it lowers the fence.
        let is_fenced = relation.is_fenced(tag.block()) && tag.block() != u32::MAX;
        let (length, pool) = (relation.length(), self.slot.segment().home_of(relation));
        if relation.id() != Some(tag.relation()) {
            Err(Error::Dropped)
        } else if is_fenced {
            Ok(None)
        } else if u64::from(tag.block()) * self.slot.page_size() as u64 >= length {
            Err(Error::BlockOutOfRange {
                relation: self.slot.cluster().relation_label(tag.relation()),
                block: tag.block(),
            })
        } else {
            Ok(Some(Source { pool, length }))
        }
    }

    /// Step 2. While a pool is full of pages that cannot be written, the spare frames serve. They are
    /// a small pool of their own, so their pages are found, held and evicted like any others.
    #[inline]
    fn take_frame_or_spare(
        &self,
        id: PoolId,
        tag: Tag,
        route: Option<&Route>,
        patience: Patience,
    ) -> Result<Option<Claim<'_>>> {
        let pool = &self.slot.segment().pools[id.index()];
        let spare = || self.take_frame(PoolId::SPARE, tag, None, patience);
        let count_down = |left: u32| left.checked_sub(1).filter(|_| pool.free_frames() == 0);
        if pool.diverted_misses.fetch_update(Relaxed, Relaxed, count_down).is_ok()
            && let Ok(claim) = spare()
        {
            return Ok(claim);
        }
        match self.take_frame(id, tag, route, patience) {
            Err(error) if error.is_of_a_file() => {
                let misses = pool.frames.load(Relaxed) / FRAMES_PER_DIVERTED_MISS;
                pool.diverted_misses.store(misses, Relaxed);
                spare().map_err(|_| error)
            }
            taken => taken,
        }
    }

    /// Claims a frame for `tag` that is invalid and untagged. `None` if somebody else has loaded the
    /// page meanwhile, if the pool has been dropped, or if a try finds no victim.
    fn take_frame(
        &self,
        id: PoolId,
        tag: Tag,
        route: Option<&Route>,
        patience: Patience,
    ) -> Result<Option<Claim<'_>>> {
        let from_ring = |route: &Route| {
            let oldest = route.oldest_in_ring(route.ring_size(&self.pools, id)?, 0)?;
            let mut pool = self.pools.lock_pool(id, &mut Wait::default()).ok()?;
            self.pools.apply_access_log(&mut pool);
            route.take_back(&mut pool, oldest, tag)
        };
        if let Some(claim) = route.and_then(from_ring)
            && self.vacate_or_reject(&claim).is_ok()
        {
            return Ok(Some(claim));
        }
        let (wait, hint) = (&mut Wait::default(), route.map_or(Hint::Normal, |route| route.hint));
        let mut retries_left = None;
        loop {
            let mut pool = self.pools.lock_pool(id, wait)?;
            if id != PoolId::DEFAULT && !pool.entry().is_serving() {
                return Ok(None);
            }
            self.pools.apply_access_log(&mut pool);
            self.pools.collect_strays(&mut pool)?;
            if let Some(claim) = pool.take_free(tag, hint) {
                return Ok(Some(claim));
            }
            if retries_left.is_some() {
                pool.retry_failed_writes();
            }
            let (victim, passed_over) = (pool.take_victim(tag, hint), pool.passed_over());
            let is_full_for_good = victim.is_none() && pool.is_full_for_good();
            drop(pool);

            if let Some(claim) = victim {
                let Err(error) = self.vacate_or_reject(&claim) else { return Ok(Some(claim)) };
                retries_left = retries_left.map(|left: u32| left - 1);
                if retries_left == Some(0)
                    || matches!(error, Error::LockTimeout { .. }) && wait.is_over(&self.slot)
                {
                    return Err(error);
                }
            } else if patience == Patience::Try {
                return Ok(None);
            } else if passed_over.unwritable && passed_over.lsn.is_none() {
                retries_left = Some(RETRIED_WRITES);
            } else if self.slot.look_up(tag)?.is_some() {
                return Ok(None);
            } else if is_full_for_good && self.slot.cluster().reap_dead() == 0 {
                return Err(Error::PoolFull {
                    pool: pool_name(&self.slot.segment().pools[id.index()]),
                });
            } else {
                self.await_victim(id, passed_over, wait)?;
            }
        }
    }

    /// Makes a victim likelier on the next try, or says why there will be none.
    #[cold]
    fn await_victim(&self, id: PoolId, passed_over: PassedOver, wait: &mut Wait) -> Result<()> {
        self.slot.ensure_live()?;
        if passed_over.no_room {
            return Err(Error::too_many_held());
        }
        if let Some(lsn) = passed_over.lsn {
            return self.log.flush_log(lsn);
        }
        let pool = || pool_name(&self.slot.segment().pools[id.index()]);
        if all_frames_are_pinned(self.slot.cluster(), id)
            && self.slot.segment().pools[id.index()].is_serving()
        {
            return Err(Error::NoUnpinnedBuffers { pool: pool() });
        }
        if wait.is_over(&self.slot) {
            return Err(
                wait.timed_out(format!("a frame of pool {:?}", pool()), "other backends".into())
            );
        }
        wait.back_off();
        Ok(())
    }

    /// Empties a victim, or else gives it back to the policy.
    fn vacate_or_reject(&self, claim: &Claim<'_>) -> Result<()> {
        let vacated = self.clean(claim).and_then(|()| self.pools.untag(claim.frame()));
        vacated.inspect_err(|_| self.reject(claim))
    }

    #[cold]
    pub(super) fn reject(&self, claim: &Claim<'_>) {
        // Failing that, the policy merely takes the old page for the new one.
        if let Ok(mut pool) = self.pools.lock_pool(claim.descriptor().pool(), &mut Wait::default())
        {
            pool.reject(claim.frame());
        }
    }

    /// Readies a victim to leave the table, where a dirty one stays until it is written.
    #[inline]
    pub(super) fn clean(&self, claim: &Claim<'_>) -> Result<()> {
        let (frame, descriptor) = (claim.frame(), claim.descriptor());
        let counters = self.slot.counters(descriptor.pool());
        let wait = &mut Wait::at_most(FLUSHER_PATIENCE);
        while let Some(flusher) =
            self.slot.latches().holder(frame, descriptor.visitors(), &[Mode::Flush])
        {
            // Passing it over next time keeps a stopped writer from holding up every miss.
            self.slot
                .pause_for_holder(wait, frame, flusher)
                .inspect_err(|_| descriptor.set(Flag::WriteFailed, true))?;
        }
        if descriptor.is_dirty() {
            self.write_back.write_claimed(frame)?;
            counters.dirty_evictions.add(1);
        }
        counters.evictions.add(descriptor.state().is_valid().into());
        if descriptor.has(Flag::InRun) {
            let origin = self.slot.segment().origin_of(frame);
            Runs(&self.pools).free_rest(descriptor.tag(), origin, Departure::Evicted);
        }
        Ok(())
    }

    /// Step 5. The part of a reserved frame to read into. What is past the relation's end is zeroed.
    #[inline]
    pub(super) fn room<'c>(&self, claim: &'c mut Claim<'_>, length: u64) -> IoSliceMut<'c> {
        // SAFETY: the frame is claimed and invalid, so nobody holds it or will be admitted.
        let page = unsafe { &mut *self.slot.segment().page(claim.frame()) };
        let start = self.slot.segment().offset_of(claim.descriptor().tag());
        let (inside, outside) =
            page.split_at_mut(length.saturating_sub(start).min(page.len() as u64) as usize);
        if !outside.is_empty() {
            outside.fill(0);
        }
        IoSliceMut::new(inside)
    }

    /// Step 6. Makes a page that has been read valid, unless it cannot be trusted.
    #[inline]
    pub(super) fn finish_read(&self, claim: &Claim<'_>) -> Result<()> {
        point(Point::PageRead);
        let (segment, descriptor) = (self.slot.segment(), claim.descriptor());
        let tag = descriptor.tag();
        let (relation, offset) =
            (&segment.relations[tag.relation().index()], segment.offset_of(tag));
        let is_logged = relation.log().number().is_some();
        if is_logged {
            // The file may have lost a change, and a batch that built on that would be replayed wrongly.
            ensure_no_sync_error(self.slot.cluster(), tag.relation())?;
        }
        // SAFETY: the frame is claimed and invalid, and changing it takes `&mut` of the claim.
        let sum = self.sums.verify(tag, unsafe { &*segment.page(claim.frame()) })?;
        // A checksum of zero may be in a hole of its own file.
        let may_lack_space =
            relation.may_be_hole(offset) || relation.may_share_blocks() || sum == Some(0);
        descriptor.set(Flag::Unreserved, may_lack_space);
        descriptor.set(Flag::InSpareFrame, descriptor.pool() == PoolId::SPARE);
        descriptor.set(Flag::Partial, segment.bytes_in_page(tag) < segment.page_size());
        descriptor.set(Flag::Logged, is_logged);
        self.finish_load(descriptor);
        Ok(())
    }

    #[inline]
    pub(crate) fn finish_load(&self, descriptor: &Descriptor) {
        descriptor.validate();
        point(Point::PageValidated);
        self.slot.counters(descriptor.pool()).reads.add(1);
        self.tracer.trace(descriptor);
    }

    #[cold]
    pub(super) fn abandon_load<'a>(
        &self,
        claims: impl IntoIterator<Item = Claim<'a>>,
        error: Error,
    ) -> Error {
        // The first error is the one to report, and a frame that is left is collected later.
        claims.into_iter().for_each(|claim| _ = self.pools.free_frame(claim));
        error
    }
}
