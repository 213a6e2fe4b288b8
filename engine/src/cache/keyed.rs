//! One backend's handle on a cache: which steps each call takes, and under which lock.

use super::format::{Sink, Value};
use super::place::{BUCKET_PAGES, Place, most_places};
use super::read::{Reader, Reading};
use super::write::Writer;
use crate::cluster::Cluster;
use crate::error::{Error, Result};
use crate::loaders::{Shape, open_fileless};
use crate::loads::{Load, Loads, OthersLoad};
use crate::pages::Hits;
use crate::pools::{Departure, Runs};
use crate::relations::{OpenRelation, Relations};
use crate::slots::{Locked, Patience, Wait};
use crate::storage::{Access, Location};
use crate::sys::threads::this_thread;
use pagepool_shmem::limits::MAX_BURST_PAGES;
use pagepool_shmem::{KeyLock, RelationEntry, RelationId, RelationKind};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// How a new cache spreads its keys.
#[derive(Clone, Copy)]
pub enum Spread {
    /// As far apart as they can be.
    Wide,
    /// So close that they collide all the time, for tests.
    Narrow {
        /// For small values.
        buckets: u32,
        /// Blocks at which a large value can start.
        places: u32,
    },
}

/// What a caller that would load a missing key is to do.
pub enum Turn {
    /// Nothing: the read was a hit, or was declined.
    Read(Reading),
    /// Load it, and then call [`KeyedCache::finish`].
    Load(Load),
    /// Wait, and then ask again.
    Wait(OthersLoad),
}

/// A cache, as one backend has opened it. A call fails with [`Error::Dropped`] once it is gone.
pub struct KeyedCache {
    relation: OpenRelation,
}

/// A key whose lock is held.
struct LockedKey<'a> {
    cache: &'a KeyedCache,
    place: &'a Place<'a>,
    epoch: u64,
    loads: Loads<'a>,
    _locked: Locked<'a>,
}

impl KeyedCache {
    /// Opens the cache `name`, making it first if there is none. With `pool`, its pages go there.
    pub fn open(
        relations: &Relations,
        name: &str,
        pool: Option<&str>,
        spread: Spread,
    ) -> Result<Self> {
        let location = Location::name(name)?;
        let length = relations.slot.segment().max_length();
        let prepare = |entry: &RelationEntry, frames: u32| {
            let (buckets, places) = match spread {
                Spread::Wide => ((frames / BUCKET_PAGES).max(1), u32::MAX),
                Spread::Narrow { buckets, places } => (buckets, places),
            };
            entry.cache().places.store(places.min(most_places(buckets)), SeqCst);
            entry.cache().buckets.store(buckets, SeqCst);
        };
        let shape = Shape { length, run_pages: 1, kind: RelationKind::Cache };
        let opened = open_fileless(relations, shape, &location, None, pool, prepare)?;
        Ok(Self { relation: relations.hand_out(opened, Access::ReadOnly, location, None) })
    }

    #[inline]
    fn hits(&self) -> &Hits {
        &self.relation.pages().hits
    }

    #[inline]
    fn entry(&self) -> Result<&RelationEntry> {
        let slot = self.relation.slot();
        slot.ensure_live()?;
        slot.segment().relation(self.relation.id()).ok_or(Error::Dropped)
    }

    #[inline]
    fn place<'k>(&self, key: &'k [u8]) -> Result<(Place<'k>, &RelationEntry)> {
        let (entry, seed) = (self.entry()?, self.relation.slot().cluster().token());
        Ok((Place::of(key, self.relation.id(), entry.cache(), seed)?, entry))
    }

    fn key_lock(&self, place: &Place<'_>) -> &KeyLock {
        &self.relation.slot().segment().key_locks[place.lock_number()]
    }

    #[inline]
    fn reader<'a>(&'a self, place: &'a Place<'a>, epoch: u64, patience: Patience) -> Reader<'a> {
        Reader { hits: self.hits(), place, epoch, patience, is_use: true }
    }

    #[inline]
    fn counted(&self, entry: &RelationEntry, reading: Reading) -> Reading {
        if reading != Reading::Declined {
            entry.cache().count(self.relation.slot().id(), reading == Reading::Hit);
        }
        reading
    }

    fn lock<'a>(&'a self, place: &'a Place<'a>) -> Result<LockedKey<'a>> {
        let (slot, what) = (self.relation.slot(), || format!("a key of cache {:?}", self.name()));
        let _locked =
            slot.lock_without_repair(&mut Wait::default(), &self.key_lock(place).lock, &what)?;
        let entry = self.entry()?;
        let epoch = entry.cache().epoch.load(SeqCst);
        let loads = Loads::of_key(slot.cluster(), place.hash, [epoch, entry.serial()]);
        Ok(LockedKey { cache: self, place, epoch, loads, _locked })
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.relation.location().label
    }

    /// Its relation's id.
    pub fn id(&self) -> RelationId {
        self.relation.id()
    }

    /// Reads a value if that takes no wait. Anything but a hit says nothing, and is not counted.
    #[inline]
    pub fn get_quickly(&self, key: &[u8], sink: &mut impl Sink) -> Option<Reading> {
        let (place, entry) = self.place(key).ok()?;
        let reading =
            self.reader(&place, entry.cache().epoch.load(SeqCst), Patience::Try).read(sink);
        reading.ok().filter(|&it| it != Reading::Miss).map(|it| self.counted(entry, it))
    }

    /// Reads a value. It waits for a store of the key that is under way, and never for a load.
    pub fn get(&self, key: &[u8], sink: &mut impl Sink) -> Result<Reading> {
        let (place, entry) = self.place(key)?;
        self.read(&place, entry, true, sink).map(|reading| self.counted(entry, reading))
    }

    /// Whether the key has a value. That counts as no use of it.
    pub fn contains(&self, key: &[u8]) -> Result<bool> {
        let (place, entry) = self.place(key)?;
        Ok(self.read(&place, entry, false, &mut ())? == Reading::Hit)
    }

    fn read(
        &self,
        place: &Place<'_>,
        entry: &RelationEntry,
        is_use: bool,
        sink: &mut impl Sink,
    ) -> Result<Reading> {
        let (keys, epoch) = (self.key_lock(place), || entry.cache().epoch.load(SeqCst));
        let mut read =
            |patience| Reader { is_use, ..self.reader(place, epoch(), patience) }.read(sink);
        if let reading @ (Reading::Hit | Reading::Declined) = read(Patience::Try)? {
            return Ok(reading);
        }
        // A store takes the old value away before the new one is there.
        let turns = keys.turns.load(SeqCst);
        if keys.lock.owner().is_none() || keys.key.load(SeqCst) != place.hash as u64 {
            let reading = read(Patience::Wait)?;
            if reading != Reading::Miss || keys.turns.load(SeqCst) == turns {
                return Ok(reading);
            }
        }
        let _locked = self.lock(place)?;
        read(Patience::Wait)
    }

    /// Replaces the key's value. `false` if the new one is not kept; the old one is gone all the same.
    pub fn set(&self, key: &[u8], value: &Value<'_>) -> Result<bool> {
        self.lock(&self.place(key)?.0)?.replace(value)
    }

    /// As [`KeyedCache::set`], but `false` if the key has a value.
    pub fn add(&self, key: &[u8], value: &Value<'_>) -> Result<bool> {
        let (place, _) = self.place(key)?;
        let locked = self.lock(&place)?;
        let reader = Reader { is_use: false, ..self.reader(&place, locked.epoch, Patience::Wait) };
        Ok(reader.read(&mut ())? == Reading::Miss && locked.replace(value)?)
    }

    /// Says whether the key had a value.
    pub fn delete(&self, key: &[u8]) -> Result<bool> {
        self.lock(&self.place(key)?.0)?.begin_change().remove()
    }

    /// Removes every value.
    pub fn clear(&self) -> Result<()> {
        self.entry()?.cache().epoch.fetch_add(1, SeqCst);
        // Nothing reads the old pages any more, but a policy would take long to find that out.
        let runs = Runs(&self.hits().pools);
        for pages in self.relation.slot().frames_of(self.id(), 0..u32::MAX)?.chunks(MAX_BURST_PAGES)
        {
            let claims = pages.iter().filter_map(|&(tag, frame)| runs.claim_unpinned(tag, frame));
            runs.free(claims.collect(), Departure::Dropped);
        }
        Ok(())
    }

    /// Reads a value, or else says who is to load it. The caller waits only for a load whose number is
    /// above `after`, so [`u64::MAX`] has it load even if somebody else does too.
    pub fn get_or_take_turn(&self, key: &[u8], sink: &mut impl Sink, after: u64) -> Result<Turn> {
        if let Some(reading) = self.get_quickly(key, sink) {
            return Ok(Turn::Read(reading));
        }
        let (place, entry) = self.place(key)?;
        let locked = self.lock(&place)?;
        let reading = self.reader(&place, locked.epoch, Patience::Wait).read(sink)?;
        if reading != Reading::Miss {
            return Ok(Turn::Read(self.counted(entry, reading)));
        }
        let turn = locked.take_turn(after)?;
        if matches!(turn, Turn::Load(_)) {
            self.counted(entry, Reading::Miss);
        }
        Ok(turn)
    }

    /// The same for a caller that has no use for the value that may be there.
    pub fn take_turn(&self, key: &[u8], after: u64) -> Result<Turn> {
        self.lock(&self.place(key)?.0)?.take_turn(after)
    }

    /// Whether a live process is loading the key.
    pub fn is_loading(&self, key: &[u8]) -> Result<bool> {
        Ok(self.lock(&self.place(key)?.0)?.loads.under_way(0).is_some())
    }

    /// Stores what `load` has made, unless the key was changed or cleared since it began.
    pub fn finish(&self, key: &[u8], load: &Load, value: &Value<'_>) -> Result<bool> {
        let (place, _) = self.place(key)?;
        let locked = self.lock(&place)?;
        Ok(locked.loads.has(load) && locked.replace(value)?)
    }

    #[inline]
    fn group_hash(&self, group: &[u8]) -> u64 {
        xxh3_64_with_seed(group, self.id().0.into())
    }

    /// A number to put in the keys that belong to all of `groups`, so that they can be left behind at once.
    #[inline]
    pub fn generation<'g>(&self, groups: impl Iterator<Item = &'g [u8]>) -> Result<u128> {
        let (slot, _) = (self.relation.slot(), self.entry()?);
        let sum: u64 = groups.map(|it| slot.segment().generations.of(self.group_hash(it))).sum();
        Ok(u128::from(slot.cluster().token() ^ u64::from(self.id().0)) << 64 | u128::from(sum))
    }

    /// Gives the keys of `group` a generation that they have never had.
    pub fn advance_generation(&self, group: &[u8]) -> Result<()> {
        self.entry()
            .map(|_| self.relation.slot().segment().generations.advance(self.group_hash(group)))
    }
}

/// Leaves the values of all caches behind, without ever waiting.
pub fn outdate_all_values(cluster: &Cluster) {
    let entries = cluster.segment().used_relations().iter();
    entries.for_each(|entry| _ = entry.cache().epoch.fetch_add(1, SeqCst));
}

impl<'a> LockedKey<'a> {
    fn take_turn(&self, after: u64) -> Result<Turn> {
        match self.loads.under_way(after) {
            Some(others) => Ok(Turn::Wait(others)),
            None => self.loads.register(this_thread()).map(Turn::Load),
        }
    }

    /// Tells readers and loads of the key that it is about to change.
    fn begin_change(&self) -> Writer<'a> {
        let (cache, keys) = (self.cache, self.cache.key_lock(self.place));
        keys.key.store(self.place.hash as u64, SeqCst);
        keys.turns.fetch_add(1, SeqCst);
        self.loads.end_all();
        let pool = &cache.relation.slot().segment().pools[cache.relation.pool().index()];
        let frames = pool.frames.load(Relaxed);
        Writer { hits: cache.hits(), place: self.place, epoch: self.epoch, frames }
    }

    fn replace(&self, value: &Value<'_>) -> Result<bool> {
        let writer = self.begin_change();
        writer.remove()?;
        Ok(value.ttl.is_none_or(|ttl| !ttl.is_zero()) && writer.store(value)?)
    }
}
