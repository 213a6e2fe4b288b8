//! Uses a cache whose keys collide all the time, and checks that no value is mixed, foreign or stale.
//!
//! Each value carries its key and a stamp from a clock that all workers share. A change that has
//! returned raises its key's *floor* to a stamp below which every store had ended, and every load had
//! begun, before the change began. No later read may give a value from below the floor.

use std::sync::atomic::Ordering::SeqCst;

use pagepool::Backend;
use pagepool_cli_support::output::Failure;
use pagepool_cli_support::random::Random;
use pagepool_engine::cache::{KeyedCache, Reading, Spread, Turn, Value};
use pagepool_engine::session::Session;

use super::oracle::{CACHE_KEYS, CacheOracle};

/// Calls in one operation. The other operations would evict a value before a lone call could find it.
const CALLS: u32 = 8;
const MAX_PAGES: u32 = 3;

pub struct CacheUser<'a> {
    cache: KeyedCache,
    oracle: &'a CacheOracle,
    worker: usize,
    page_size: u32,
}

fn plain<'v>(parts: &'v [&'v [u8]]) -> Value<'v> {
    Value { parts, flavor: 0, ttl: None }
}

impl<'a> CacheUser<'a> {
    pub fn new(
        backend: &Backend,
        name: &str,
        oracle: &'a CacheOracle,
        worker: usize,
    ) -> pagepool::Result<Self> {
        let (session, spread): (&Session, _) =
            (backend.as_ref(), Spread::Narrow { buckets: 2, places: 12 });
        let cache = KeyedCache::open(&session.relations, name, None, spread)?;
        oracle.storing_since[worker].store(u64::MAX, SeqCst);
        Ok(Self { cache, oracle, worker, page_size: backend.page_size() as u32 })
    }

    /// Every word of it differs from that of any other value.
    fn value(&self, key: u8, stamp: u64) -> Vec<u8> {
        let mut random = Random::new(stamp);
        let most =
            if random.below(2) == 0 { self.page_size / 8 } else { MAX_PAGES * self.page_size };
        let words = (0..random.below(most / 8)).map(|_| random.draw());
        [stamp, key.into()].into_iter().chain(words).flat_map(u64::to_le_bytes).collect()
    }

    fn new_value(&self, key: u8) -> Vec<u8> {
        self.value(key, self.oracle.clock.fetch_add(1, SeqCst))
    }

    fn judge(&self, key: u8, floor: u64, found: &[u8]) -> Result<(), Failure> {
        let stamp = found.first_chunk().map_or(0, |word| u64::from_le_bytes(*word));
        self.oracle.hits.fetch_add(1, SeqCst);
        match found.get(8) {
            Some(&other) if other != key => {
                Err(format!("key {key} has the value of key {other}").into())
            }
            _ if found != self.value(key, stamp) => {
                Err(format!("key {key} has a mixed value").into())
            }
            _ if stamp < floor => Err(format!("key {key} has a stale value").into()),
            _ => Ok(()),
        }
    }

    /// `change` says whether it took effect.
    fn change(
        &self,
        keys: impl IntoIterator<Item = u8>,
        change: impl FnOnce() -> pagepool::Result<bool>,
    ) -> pagepool::Result<()> {
        let CacheOracle { clock, storing_since, floors, .. } = self.oracle;
        let now = clock.load(SeqCst);
        storing_since[self.worker].store(now, SeqCst);
        let floor = storing_since.iter().map(|since| since.load(SeqCst)).fold(now, u64::min);
        if change()? {
            keys.into_iter().for_each(|key| _ = floors[usize::from(key)].fetch_max(floor, SeqCst));
        }
        storing_since[self.worker].store(u64::MAX, SeqCst);
        Ok(())
    }

    pub fn use_it(&self, choice: u64) -> Result<(), Failure> {
        let (cache, mut random, mut found) = (&self.cache, Random::new(choice), Vec::new());
        // A load stays open over the next calls, so that changes come in between.
        let mut open = None;
        for _ in 0..CALLS {
            let keys = if random.below(4) == 0 { CACHE_KEYS as u32 } else { 3 };
            let key = random.below(keys) as u8;
            let floor = self.oracle.floors[usize::from(key)].load(SeqCst);
            match random.below(200) {
                ..90 if cache.get(&[key], &mut found)? == Reading::Hit => {
                    self.judge(key, floor, &found)?
                }
                ..90 => {}
                90..140 => {
                    let set = || cache.set(&[key], &plain(&[&self.new_value(key)])).map(|_| true);
                    self.change([key], set)?
                }
                140..150 => {
                    self.change([key], || cache.add(&[key], &plain(&[&self.new_value(key)])))?
                }
                150..170 => self.change([key], || cache.delete(&[key]).map(|_| true))?,
                170 => self.change(0..CACHE_KEYS as u8, || cache.clear().map(|()| true))?,
                _ => match cache.get_or_take_turn(
                    &[key],
                    &mut found,
                    u64::MAX * u64::from(random.below(2)),
                )? {
                    Turn::Read(_) => self.judge(key, floor, &found)?,
                    Turn::Load(load) => open = Some((key, load, self.new_value(key))),
                    Turn::Wait(_) => {}
                },
            }
        }
        if let Some((key, load, value)) = open {
            cache.finish(&[key], &load, &plain(&[&value]))?;
        }
        Ok(())
    }
}
