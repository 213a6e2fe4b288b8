//! Many misses at once. They take the steps of `miss.rs` together, so that each lock is taken once.
//! Whatever is in the way of a page, an ordinary miss on it meets that too, and deals with it.

use super::miss::Misses;
use super::route::Route;
use crate::error::Result;
use crate::slots::{Claim, TableLock, Wait};
use crate::storage::Burst;
use pagepool_policies::Hint;
use pagepool_shmem::{Flag, PoolId, Tag};

/// Serves lists of pages that are of one relation, in order, and were absent a moment ago.
#[derive(Clone, Copy)]
pub(crate) struct Bulk<'m>(pub(crate) &'m Misses);

impl<'m> Bulk<'m> {
    /// Reads as many of `tags` as can have a frame without a wait, in one burst, and says which.
    pub(super) fn load(self, tags: &[Tag], route: Option<&Route>) -> Result<Vec<Tag>> {
        let misses = self.0;
        let (mut claims, length) = self.reserve(tags, route);
        let tags = Vec::from_iter(claims.iter().map(|claim| claim.descriptor().tag()));
        let mut rooms = Vec::from_iter(claims.iter_mut().map(|claim| misses.room(claim, length)));
        let (mut were_read, mut first_error) = (Vec::new(), None);
        Burst(&misses.io).read(&tags, &mut rooms, |places, read| match read {
            Ok(()) => were_read.push(places),
            Err(error) => _ = first_error.get_or_insert(error),
        });
        let mut are_all_sound = true;
        for claim in were_read.into_iter().flat_map(|places| &claims[places]) {
            are_all_sound &= misses.finish_read(claim).is_ok();
        }
        if are_all_sound && first_error.is_none() {
            return Ok(tags);
        }
        // A damaged page fails only the call that asks for that very page.
        let sound = claims.iter().map(Claim::descriptor).filter(|it| it.state().is_valid());
        let sound = Vec::from_iter(sound.map(|descriptor| descriptor.tag()));
        claims.retain(|claim| !claim.descriptor().state().is_valid());
        claims.into_iter().for_each(|claim| _ = misses.pools.free_frame(claim));
        first_error.map_or(Ok(sound), Err)
    }

    /// Claims and tags an empty frame for as many of `tags` as can have one without a wait, and gives
    /// the relation's length too.
    pub(crate) fn reserve(self, mut tags: &[Tag], route: Option<&Route>) -> (Vec<Claim<'m>>, u64) {
        let misses = self.0;
        // 1. If the last page exists, so do the others.
        let (last, home) = loop {
            let Some((&last, others)) = tags.split_last() else { return (Vec::new(), 0) };
            match misses.source(last) {
                Ok(Some(source)) => break (last, source.pool),
                _ => tags = others,
            }
        };
        // 2. Get the frames, and write what is dirty in them with no lock held.
        let pool = route.map_or(home, |route| route.pool(&misses.pools, home));
        let mut taken = Vec::with_capacity(tags.len());
        while !tags.is_empty() {
            let mut more = self.take_frames(pool, tags, route, taken.len()).unwrap_or_default();
            if more.is_empty() {
                break;
            }
            tags = &tags[more.len()..];
            more.retain(|(_, it)| misses.clean(it).inspect_err(|_| misses.reject(it)).is_ok());
            taken.append(&mut more);
        }
        // 3. Exchange the old pages for the new ones in the table.
        let entered = self.enter(&taken);
        let (mut claims, mut losers) = (Vec::with_capacity(taken.len()), Vec::new());
        for (tag, claim) in taken {
            let is_entered = claim.descriptor().tag() == tag;
            if is_entered { claims.push(claim) } else { losers.push(claim) }
        }
        // 4. Check again. From here on a truncate, drop, move or stop sees the frames.
        let source = entered.and_then(|()| misses.source(last)).ok().flatten();
        let source = source.filter(|source| source.pool == home);
        if source.is_none() {
            losers.append(&mut claims);
        }
        // A frame that cannot be freed now is collected later.
        losers.into_iter().for_each(|claim| _ = misses.pools.free_frame(claim));
        route.inspect(|route| route.add_to_ring(&misses.pools, &claims));
        (claims, source.map_or(0, |source| source.length))
    }

    /// It stops after a victim whose whole run will go, since that frees more frames. `pending` have
    /// been taken already.
    fn take_frames(
        self,
        id: PoolId,
        tags: &[Tag],
        route: Option<&Route>,
        pending: usize,
    ) -> Result<Vec<(Tag, Claim<'m>)>> {
        let (pools, mut taken) = (&self.0.pools, Vec::with_capacity(tags.len()));
        let ring = route.and_then(|route| Some((route, route.ring_size(pools, id)?)));
        let hint = route.map_or(Hint::Normal, |route| route.hint);
        let mut pool = pools.lock_pool(id, &mut Wait::default())?;
        if id != PoolId::DEFAULT && !pool.entry().is_serving() {
            return Ok(taken);
        }
        pools.apply_access_log(&mut pool);
        pools.collect_strays(&mut pool)?;
        for &tag in tags {
            let from_ring = ring.and_then(|(route, size)| {
                route.take_back(&mut pool, route.oldest_in_ring(size, pending + taken.len())?, tag)
            });
            let claim = from_ring.or_else(|| pool.take_free(tag, hint));
            let Some(claim) = claim.or_else(|| pool.take_victim(tag, hint)) else { break };
            let is_in_run = claim.descriptor().has(Flag::InRun);
            taken.push((tag, claim));
            if is_in_run {
                break;
            }
        }
        Ok(taken)
    }

    /// A frame stays without a tag if somebody else has entered its page meanwhile.
    fn enter(self, taken: &[(Tag, Claim<'_>)]) -> Result<()> {
        let (table, lock) = (&self.0.slot.segment().table, &mut TableLock::new(&self.0.slot));
        for (_, claim) in taken {
            self.0.pools.untag_under(lock, claim.frame())?;
        }
        for (tag, claim) in taken {
            lock.cover(*tag)?;
            if table.find(*tag).is_none() {
                table.insert(claim.frame(), *tag);
            }
        }
        Ok(())
    }
}
