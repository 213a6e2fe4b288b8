//! Makes the segment follow the catalog. Every step is safe to repeat.

use super::catalog::Catalog;
use super::pool_lookup::{assigned_pool, frame_budget, pool_with_oid, pools, recycle_target};
use crate::cluster::pool_name;
use crate::error::Result;
use crate::pools::{Evictor, Pools, RECYCLE_NAME, RECYCLE_OID, zero_counters};
use crate::slots::{Locked, OwnedSlot, Wait};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::{MAX_PATH, MIN_POOL_FRAMES};
use pagepool_shmem::{PoolId, RelationEntry, Tag};
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

const FALLBACK_POLICY: &str = "clock";

/// A pool as it should be.
struct Wanted<'a> {
    oid: u32,
    name: &'a str,
    policy: u32,
    frames: u32,
}

/// Gives pools their frames, and relations their pools.
pub struct Placement {
    pub(super) slot: OwnedSlot,
    pub(super) pools: Rc<Pools>,
    pub(super) evictor: Rc<Evictor>,
}

impl Placement {
    /// Locks the catalog.
    pub fn lock_catalog(&self) -> Result<Locked<'_>> {
        self.slot.ensure_live()?;
        let lock = &self.slot.segment().header.catalog_lock.0;
        // `is_unsettled` says whether a dead holder left anything to do.
        self.slot.lock_without_repair(&mut Wait::default(), lock, &|| "the catalog".into())
    }

    /// For the holder of the catalog's lock. Gives notices.
    pub fn settle(&self, catalog: &Catalog) -> Result<Vec<String>> {
        let mut notices = Vec::new();
        let wanted = self.wanted_pools(catalog, &mut notices)?;
        let all_have_entries = self.set_targets(&wanted)?;
        point(Point::TargetsSet);
        self.evictor.rebalance()?;
        self.assign_relations(catalog)?;
        point(Point::RelationsAssigned);
        let misplaced = self.evict_misplaced()?;

        let mut is_complete = all_have_entries && misplaced == 0;
        for (_, pool) in pools(self.slot.cluster()) {
            let excess = pool.frames.load(SeqCst).saturating_sub(pool.target.load(SeqCst));
            if excess > 0 {
                notices.push(format!(
                    "{excess} frames of pool {:?} are in use, and will be handed over later",
                    pool_name(pool)
                ));
                is_complete = false;
            } else if pool.target.load(SeqCst) == 0 {
                pool.oid.store(0, SeqCst);
            }
        }
        self.slot.segment().header.is_unsettled.store((!is_complete).into(), SeqCst);
        Ok(notices)
    }

    /// After a restart with other settings the catalog may ask for what cannot be had. The earlier
    /// pools go first then, and the catalog stays as it is.
    fn wanted_pools<'a>(
        &self,
        catalog: &'a Catalog,
        notices: &mut Vec<String>,
    ) -> Result<Vec<Wanted<'a>>> {
        let (policies, recycle) =
            (self.slot.cluster().policies()?, recycle_target(self.slot.cluster()));
        if recycle < self.slot.segment().header.recycle_frames.load(SeqCst) {
            notices
                .push(format!("the recycle pool gets only {recycle} frames; raise shared_buffers"));
        }
        let mut left = frame_budget(self.slot.cluster()) - recycle;
        let mut wanted = vec![Wanted {
            oid: RECYCLE_OID,
            name: RECYCLE_NAME,
            policy: policies.number(RECYCLE_NAME)?,
            frames: recycle,
        }];
        for pool in &catalog.pools {
            let (name, asked) = (
                &pool.name,
                (pool.bytes / self.slot.page_size() as u64).max(MIN_POOL_FRAMES.into()),
            );
            let frames = if left < MIN_POOL_FRAMES { 0 } else { asked.min(left.into()) as u32 };
            if u64::from(frames) < asked {
                notices.push(format!(
                    "pool {name:?} gets only {frames} of its {asked} frames; raise shared_buffers"
                ));
            }
            left -= frames;
            let policy = policies.number(&pool.policy).or_else(|error| {
                notices.push(format!("pool {name:?} uses {FALLBACK_POLICY}: {error}"));
                policies.number(FALLBACK_POLICY)
            })?;
            wanted.push(Wanted { oid: pool.oid, name, policy, frames });
        }
        wanted.retain(|pool| pool.frames > 0);
        Ok(wanted)
    }

    /// `false` if a new pool has to wait for the entry of one that is still giving up its frames.
    fn set_targets(&self, wanted: &[Wanted<'_>]) -> Result<bool> {
        let segment = self.slot.segment();
        let (mut left, mut all_have_entries) = (segment.geometry.frames, true);
        for (_, entry) in pools(self.slot.cluster())
            .skip(1)
            .filter(|(_, entry)| wanted.iter().all(|pool| pool.oid != entry.oid.load(SeqCst)))
        {
            entry.target.store(0, SeqCst);
        }
        for pool in wanted {
            let unused = || {
                pools(self.slot.cluster()).skip(2).find(|(_, entry)| {
                    entry.target.load(SeqCst) == 0 && entry.frames.load(SeqCst) == 0
                })
            };
            let own = if pool.oid == RECYCLE_OID {
                Some(PoolId::RECYCLE)
            } else {
                pool_with_oid(self.slot.cluster(), pool.oid)
            };
            let Some(id) = own.or_else(|| unused().map(|(id, _)| id)) else {
                all_have_entries = false;
                continue;
            };
            let entry = &segment.pools[id.index()];
            if entry.oid.load(SeqCst) != pool.oid {
                zero_counters(self.slot.cluster(), id);
            }
            entry.name.set(pool.name.as_bytes());
            self.pools.set_policy(id, pool.policy)?;
            entry.oid.store(pool.oid, SeqCst);
            entry.target.store(pool.frames, SeqCst);
            left -= pool.frames;
        }
        segment.pools[PoolId::DEFAULT.index()].target.store(left, SeqCst);
        Ok(all_have_entries)
    }

    /// Sends a loader's pages to the pool `oid` from now on.
    pub(crate) fn wish_for_pool(&self, entry: &RelationEntry, oid: u32) -> Result<()> {
        if entry.wanted_pool() != oid {
            let _locked = self.lock_catalog()?;
            self.slot.segment().header.is_unsettled.store(1, SeqCst);
            entry.wish_for(oid);
            self.settle(&Catalog::read(self.slot.cluster().dir())?)?;
        }
        Ok(())
    }

    fn assign_relations(&self, catalog: &Catalog) -> Result<()> {
        let _locked = self.slot.lock_relation_table(&mut Wait::default())?;
        for (entry, path) in
            self.slot.segment().used_relations().iter().zip(self.slot.segment().paths)
        {
            let wish = entry.wanted_pool();
            let pool =
                assigned_pool(self.slot.cluster(), catalog, path.get(&mut [0; MAX_PATH]), wish);
            entry.assign_to(pool);
        }
        Ok(())
    }

    /// Evicts the pages of relations that have moved, and says how many are in use and stay. Until
    /// it is evicted such a page is found where it is, since all pools share one page table.
    fn evict_misplaced(&self) -> Result<usize> {
        let segment = self.slot.segment();
        let pages = segment.frames().map(|(frame, descriptor)| (descriptor.tag(), frame));
        let is_misplaced = |tag: Tag, pool: PoolId| {
            pool != PoolId::RECYCLE
                && pool != PoolId::SPARE
                && segment
                    .relation(tag.relation())
                    .is_some_and(|entry| self.slot.segment().home_of(entry) != pool)
        };
        self.evictor.evict_unused(
            pages
                .filter(|&(tag, frame)| is_misplaced(tag, self.slot.descriptor(frame).pool()))
                .collect(),
        )
    }
}
