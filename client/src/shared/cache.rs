//! Values by key, for all threads and processes of a machine.

use crate::{CacheStats, Error, LoadError, Result};
use pagepool_engine::cache::{KeyedCache, Reading, Spread, Turn, Value, cache_stats};
use pagepool_engine::error::load_failed;
use pagepool_engine::lending::{Lender, Need, Recipe, Visit};
use pagepool_engine::loads::WAITS_IN_VAIN;
use pagepool_engine::slots::Patience;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// A cache of values by key, which every process that opens its name shares. Any thread may use it.
///
/// A read gives a whole value that was stored under exactly that key, or a miss. After
/// [`Cache::set`], [`Cache::delete`] or [`Cache::clear`] returns, nobody reads an older value. Values
/// are evicted like any pages of their pool, and are gone when the daemon stops. A key has up to 2,048
/// bytes.
///
/// ```no_run
/// # fn main() -> pagepool::Result<()> {
/// let cache = pagepool::connect_shared(pagepool::default_data_dir()?)?.cache("squares")?;
/// let square = cache.get_or_load(b"12", None, None, || Ok(144_u32.to_le_bytes().into()))?;
/// assert_eq!(cache.get(b"12")?, Some(square));
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Cache(Arc<(Recipe<KeyedCache>, String)>);

impl Cache {
    pub(super) fn open(lender: &Lender, name: &str, pool: Option<&str>) -> Result<Self> {
        let (own_name, pool, was_opened) =
            (name.to_owned(), pool.map(str::to_owned), AtomicBool::new(false));
        let recipe = Recipe::new(lender, move |session| {
            let open = |pool| KeyedCache::open(&session.relations, &own_name, pool, Spread::Wide);
            match open(pool.as_deref()) {
                // Its pool has been dropped since, so its pages go where that sent them.
                Err(Error::UnknownPool { .. }) if was_opened.load(Relaxed) => open(None),
                opened => opened.inspect(|_| was_opened.store(true, Relaxed)),
            }
        });
        let cache = Self(Arc::new((recipe, name.to_owned())));
        cache.with(|_| Ok(())).map(|()| cache)
    }

    /// For this project's other crates. The engine's types are not a stable interface.
    #[doc(hidden)]
    pub fn with<R: Send>(
        &self,
        mut work: impl FnMut(&KeyedCache) -> Result<R> + Send,
    ) -> Result<R> {
        let recipe = &self.0.0;
        let work = |visit: &Visit| match work(&*recipe.follow(visit)?) {
            // A cache that was dropped is merely an empty one.
            Err(Error::Dropped) => work(&*recipe.open_afresh(visit)?),
            outcome => outcome,
        };
        // SAFETY: the bounds keep the engine's handle from leaving, and it makes no other of itself.
        unsafe { recipe.lender().lend(Need::Call, Patience::Wait, work) }
    }

    /// The same for work that does not wait, if a slot is at hand.
    #[doc(hidden)]
    #[inline]
    pub fn with_if_at_hand<R>(&self, work: impl FnOnce(&KeyedCache) -> Option<R>) -> Option<R> {
        let recipe = &self.0.0;
        // SAFETY: the handle is only borrowed, and makes no other of itself.
        unsafe { recipe.lender().lend_if_at_hand(|visit| work(&*recipe.find(visit)?)) }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.0.1
    }

    /// A copy of the key's value. It never waits for a load.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let mut value = Vec::new();
        Ok(self.get_into(key, &mut value)?.then_some(value))
    }

    /// As [`Cache::get`], into a vector whose memory is used again. After a miss it is empty.
    pub fn get_into(&self, key: impl AsRef<[u8]>, value: &mut Vec<u8>) -> Result<bool> {
        let key = key.as_ref();
        let is_hit = self.with(|cache| cache.get(key, value)).map(|it| it == Reading::Hit);
        if !matches!(is_hit, Ok(true)) {
            value.clear();
        }
        is_hit
    }

    /// Whether the key has a value. That counts as neither a hit nor a use.
    pub fn contains(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        let key = key.as_ref();
        self.with(|cache| cache.contains(key))
    }

    /// Stores a value, for `ttl` at most, and says whether it did. One that is too large for the pool
    /// is not stored, and the key's old value is gone all the same.
    pub fn set(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Option<Duration>,
    ) -> Result<bool> {
        let (key, parts) = (key.as_ref(), &[value.as_ref()]);
        self.with(|cache| cache.set(key, &Value { parts, flavor: 0, ttl }))
    }

    /// As [`Cache::set`], but only if the key has no value.
    pub fn add(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Option<Duration>,
    ) -> Result<bool> {
        let (key, parts) = (key.as_ref(), &[value.as_ref()]);
        self.with(|cache| cache.add(key, &Value { parts, flavor: 0, ttl }))
    }

    /// Removes the key's value, and says whether it had one.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        let key = key.as_ref();
        self.with(|cache| cache.delete(key))
    }

    /// Removes every value.
    pub fn clear(&self) -> Result<()> {
        self.with(KeyedCache::clear)
    }

    /// The key's value, or else what `load` makes, which is then stored for `ttl` at most.
    ///
    /// Of all who miss on the key at once, one loads. The others wait for as long as that one lives, or
    /// up to `timeout`, and load by themselves only if no value comes or the load waits for theirs. An error is not stored. Nor is a
    /// result if the key was set, deleted or cleared during the load, but it is returned.
    pub fn get_or_load(
        &self,
        key: impl AsRef<[u8]>,
        ttl: Option<Duration>,
        timeout: Option<Duration>,
        load: impl FnOnce() -> Result<Vec<u8>, LoadError>,
    ) -> Result<Vec<u8>> {
        let (key, mut value, mut started) = (key.as_ref(), Vec::new(), None);
        let (mut waits_left, mut after) = (WAITS_IN_VAIN, 0);
        let turn = loop {
            let mut others =
                match self.with(|cache| cache.get_or_take_turn(key, &mut value, after))? {
                    Turn::Read(_) => return Ok(value),
                    Turn::Load(turn) => break turn,
                    Turn::Wait(others) => others,
                };
            let started = *started.get_or_insert_with(Instant::now);
            let left = || timeout.unwrap_or(Duration::MAX).saturating_sub(started.elapsed());
            after = loop {
                others.suspect_neighbours();
                if others.waits_for_caller(&[], true) {
                    break others.identity().1;
                } else if left().is_zero() {
                    break u64::MAX;
                } else if others.wait_a_little(left()) {
                    waits_left -= 1;
                    break if waits_left == 0 { u64::MAX } else { 0 };
                }
            };
        };
        let value = load().map_err(|source| load_failed(self.name(), source))?;
        self.with(|cache| cache.finish(key, &turn, &Value { parts: &[&value], flavor: 0, ttl }))?;
        Ok(value)
    }

    /// Its counters, summed over all processes.
    pub fn stats(&self) -> Result<CacheStats> {
        // After a restart, this makes the cache again.
        self.with(|cache| cache.contains(b""))?;
        let all = cache_stats(&self.0.0.lender().cluster()?);
        all.into_iter().find(|stats| stats.name == self.name()).ok_or(Error::Dropped)
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").field("name", &self.name()).finish()
    }
}
