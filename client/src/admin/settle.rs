//! Makes the segment follow the catalog. Every step is safe to repeat.

use super::MIN_POOL_FRAMES;
use super::catalog::Catalog;
use crate::pool::{DEFAULT_OID, RECYCLE_NAME, RECYCLE_OID, pool_name, usable_pools};
use crate::relation::Location;
use crate::session::Session;
use crate::wait::Wait;
use crate::{Error, Result};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::limits::MAX_PATH;
use pagepool_shmem::{PoolEntry, PoolId, RelationEntry, Tag};
use std::sync::atomic::Ordering::SeqCst;

const FALLBACK_POLICY: &str = "clock";

/// A pool as it should be.
struct Wanted<'a> {
    oid: u32,
    name: &'a str,
    policy: u32,
    frames: u32,
}

impl Session {
    /// The frames that the default pool can spare.
    pub(super) fn budget(&self) -> u32 {
        self.segment()
            .geometry
            .frames
            .saturating_sub(self.segment().header.default_pool_minimum.load(SeqCst).max(1))
    }

    pub(super) fn recycle_target(&self) -> u32 {
        Some(self.segment().header.recycle_frames.load(SeqCst).min(self.budget()))
            .filter(|&frames| frames >= MIN_POOL_FRAMES)
            .unwrap_or(0)
    }

    /// For the holder of the catalog's lock.
    pub(super) fn settle(&self, catalog: &Catalog) -> Result<Vec<String>> {
        let mut notices = Vec::new();
        let wanted = self.wanted_pools(catalog, &mut notices)?;
        let all_have_entries = self.set_targets(&wanted)?;
        point(Point::TargetsSet);
        self.rebalance()?;
        self.assign_relations(catalog)?;
        point(Point::RelationsAssigned);
        let misplaced = self.evict_misplaced()?;

        let mut is_complete = all_have_entries && misplaced == 0;
        for (_, pool) in self.pools() {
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
        self.segment().header.is_unsettled.store((!is_complete).into(), SeqCst);
        Ok(notices)
    }

    /// After a restart with other settings the catalog may ask for what cannot be had. The earlier
    /// pools go first then, and the catalog stays as it is.
    fn wanted_pools<'a>(
        &self,
        catalog: &'a Catalog,
        notices: &mut Vec<String>,
    ) -> Result<Vec<Wanted<'a>>> {
        let (policies, recycle) = (self.cluster().policies()?, self.recycle_target());
        if recycle < self.segment().header.recycle_frames.load(SeqCst) {
            notices
                .push(format!("the recycle pool gets only {recycle} frames; raise shared_buffers"));
        }
        let mut left = self.budget() - recycle;
        let mut wanted = vec![Wanted {
            oid: RECYCLE_OID,
            name: RECYCLE_NAME,
            policy: policies.number(RECYCLE_NAME)?,
            frames: recycle,
        }];
        for pool in &catalog.pools {
            let (name, asked) = (
                &pool.name,
                (pool.bytes / self.segment().page_size() as u64).max(MIN_POOL_FRAMES.into()),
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

    fn pools(&self) -> impl Iterator<Item = (PoolId, &PoolEntry)> {
        (0..).map(PoolId).zip(&self.segment().pools[..usable_pools(&self.segment().geometry)])
    }

    fn pool_with_oid(&self, oid: u32) -> Option<PoolId> {
        self.pools().find(|(_, pool)| pool.oid.load(SeqCst) == oid).map(|(id, _)| id)
    }

    /// `false` if a new pool has to wait for the entry of one that is still giving up its frames.
    fn set_targets(&self, wanted: &[Wanted<'_>]) -> Result<bool> {
        let segment = self.segment();
        let (mut left, mut all_have_entries) = (segment.geometry.frames, true);
        for (_, entry) in self
            .pools()
            .skip(1)
            .filter(|(_, entry)| wanted.iter().all(|pool| pool.oid != entry.oid.load(SeqCst)))
        {
            entry.target.store(0, SeqCst);
        }
        for pool in wanted {
            let unused = || {
                self.pools().skip(2).find(|(_, entry)| {
                    entry.target.load(SeqCst) == 0 && entry.frames.load(SeqCst) == 0
                })
            };
            let own = if pool.oid == RECYCLE_OID {
                Some(PoolId::RECYCLE)
            } else {
                self.pool_with_oid(pool.oid)
            };
            let Some(id) = own.or_else(|| unused().map(|(id, _)| id)) else {
                all_have_entries = false;
                continue;
            };
            let entry = &segment.pools[id.index()];
            if entry.oid.load(SeqCst) != pool.oid {
                self.cluster().zero_counters(id);
            }
            entry.name.set(pool.name.as_bytes());
            self.set_policy(id, pool.policy)?;
            entry.oid.store(pool.oid, SeqCst);
            entry.target.store(pool.frames, SeqCst);
            left -= pool.frames;
        }
        segment.pools[PoolId::DEFAULT.index()].target.store(left, SeqCst);
        Ok(all_have_entries)
    }

    /// The catalog's word counts for more than a loader's wish, which is zero if there is none.
    fn assigned_pool(&self, catalog: &Catalog, path: &[u8], wish: u32) -> PoolId {
        let oid = Location::fork_at(self.cluster().dir(), path)
            .and_then(|(name, is_overflow)| catalog.pool_of(name, is_overflow))
            .or((wish != 0).then_some(wish));
        self.pool_with_oid(oid.unwrap_or(DEFAULT_OID)).unwrap_or(PoolId::DEFAULT)
    }

    /// For the holder of the relation table's lock: the pool of a relation that is being entered.
    pub(crate) fn pool_for(&self, path: &[u8]) -> Result<PoolId> {
        if self.pools().skip(2).all(|(_, pool)| pool.oid.load(SeqCst) == 0) {
            return Ok(PoolId::DEFAULT);
        }
        Ok(self.assigned_pool(&Catalog::read(self.cluster().dir())?, path, 0))
    }

    /// The catalog's number for the pool `name`.
    pub(crate) fn oid_of_pool(&self, name: &str) -> Result<u32> {
        let mut pools = self.pools().map(|(_, pool)| pool);
        let pool = pools.find(|pool| pool.target.load(SeqCst) > 0 && pool_name(pool) == name);
        pool.map(|pool| pool.oid.load(SeqCst))
            .ok_or_else(|| Error::UnknownPool { name: name.into() })
    }

    /// Sends a loader's pages to the pool `oid` from now on.
    pub(crate) fn wish_for_pool(&self, entry: &RelationEntry, oid: u32) -> Result<()> {
        if entry.wanted_pool.load(SeqCst) != oid {
            let _locked = self.lock_catalog()?;
            self.segment().header.is_unsettled.store(1, SeqCst);
            entry.wanted_pool.store(oid, SeqCst);
            self.settle(&Catalog::read(self.cluster().dir())?)?;
        }
        Ok(())
    }

    fn assign_relations(&self, catalog: &Catalog) -> Result<()> {
        let _locked = self.lock_relation_table(&mut Wait::default())?;
        for (entry, path) in self.segment().used_relations().iter().zip(self.segment().paths) {
            let wish = entry.wanted_pool.load(SeqCst);
            let pool = self.assigned_pool(catalog, path.get(&mut [0; MAX_PATH]), wish);
            entry.pool.store(pool.0.into(), SeqCst);
        }
        Ok(())
    }

    /// Evicts the pages of relations that have moved, and says how many are in use and stay. Until
    /// it is evicted such a page is found where it is, since all pools share one page table.
    fn evict_misplaced(&self) -> Result<usize> {
        let segment = self.segment();
        let pages = segment.frames().map(|(frame, descriptor)| (descriptor.tag(), frame));
        let is_misplaced = |tag: Tag, pool: PoolId| {
            pool != PoolId::RECYCLE
                && pool != PoolId::SPARE
                && segment.relation(tag.relation()).is_some_and(|entry| self.home_of(entry) != pool)
        };
        self.evict_unused(
            pages
                .filter(|&(tag, frame)| is_misplaced(tag, self.descriptor(frame).pool()))
                .collect(),
        )
    }
}
