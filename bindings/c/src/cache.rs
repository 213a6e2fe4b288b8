//! Keyed caches.

use crate::backend::Backend;
use crate::form::Form;
use crate::status::{self, Status, buffer, call, end, given, place_for};
use pagepool::LoadError;
use std::ffi::{c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::time::Duration;

/// Values by key, which all processes that open its name share. Any number of threads may use it.
pub struct Cache(pagepool::Cache);

/// A copy of a value.
pub struct Value(Vec<u8>);

/// The counters of a cache, summed over all processes.
#[repr(C)]
pub struct CacheCounters {
    /// Reads that found their value.
    pub hits: u64,
    /// Reads that did not.
    pub misses: u64,
    /// Values in it now.
    pub entries: u64,
    /// Their bytes, without the keys.
    pub bytes: u64,
}

/// Makes a value with pagepool_value_append() and returns 0, or returns a code of its own. It must
/// return: no exception or longjmp may leave it.
pub type LoadValue = Option<unsafe extern "C" fn(context: *mut c_void, value: *mut Value) -> c_int>;

/// # Safety
///
/// `start` has `size` bytes that outlive `'a`.
unsafe fn bytes<'a>(start: *const c_void, size: usize) -> Result<&'a [u8], Status> {
    // SAFETY: the caller's promise.
    Ok(unsafe { &*buffer(start.cast(), size)? })
}

fn time(milliseconds: i64) -> Option<Duration> {
    milliseconds.try_into().ok().map(Duration::from_millis)
}

fn answer(
    place: Option<&mut MaybeUninit<bool>>,
    outcome: pagepool::Result<bool>,
) -> Result<(), Status> {
    let answer = outcome?;
    place.map(|place| place.write(answer));
    Ok(())
}

/// Opens the cache `name`, making it first if there is none. `pool` is null, or names the pool for its
/// values. The cache goes on after a fork or a restart, whichever kind of backend opened it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_cache_open(
    backend: Option<&Backend>,
    name: *const c_char,
    pool: *const c_char,
    cache: Option<&mut MaybeUninit<*mut Cache>>,
) -> Status {
    call(|| {
        let put = place_for(cache)?;
        // SAFETY: the header's contract.
        let (name, pool) = unsafe {
            (status::name(name)?, (!pool.is_null()).then(|| status::name(pool)).transpose()?)
        };
        let shared = match &given(backend)?.0 {
            Form::Own(own) => pagepool::connect_shared(own.data_dir())?,
            Form::Shared(shared) => shared.clone(),
        };
        put(Cache(pool.map_or_else(|| shared.cache(name), |pool| shared.cache_in(name, pool))?));
        Ok(())
    })
}

/// Ends the handle. The values stay in the pool.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_cache_close(cache: Option<Box<Cache>>) {
    end(cache);
}

/// Gives a copy of the key's value, for pagepool_value_free(). On a miss it succeeds and gives null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_cache_get(
    cache: Option<&Cache>,
    key: *const c_void,
    key_size: usize,
    value: Option<&mut MaybeUninit<*mut Value>>,
) -> Status {
    call(|| {
        // SAFETY: the caller lends the key.
        let (put, key) = (place_for(value)?, unsafe { bytes(key, key_size) }?);
        given(cache)?.0.get(key)?.map(Value).map(put);
        Ok(())
    })
}

/// Gives a copy of the key's value, or else what `load` makes, which is stored for `ttl_ms` at most. Of
/// all who miss at once, one loads, and the others wait for up to `timeout_ms`. Negative is no limit.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_cache_get_or_load(
    cache: Option<&Cache>,
    key: *const c_void,
    key_size: usize,
    load: LoadValue,
    context: *mut c_void,
    ttl_ms: i64,
    timeout_ms: i64,
    value: Option<&mut MaybeUninit<*mut Value>>,
) -> Status {
    call(|| {
        // SAFETY: the caller lends the key.
        let (put, key, load) = (place_for(value)?, unsafe { bytes(key, key_size) }?, given(load)?);
        let load = || {
            let mut made = Value(Vec::new());
            // SAFETY: the caller gave the function for this use.
            match unsafe { load(context, &raw mut made) } {
                0 => Ok(made.0),
                code => Err(LoadError::from(format!("it returned {code}"))),
            }
        };
        put(Value(given(cache)?.0.get_or_load(key, time(ttl_ms), time(timeout_ms), load)?));
        Ok(())
    })
}

/// Stores a value for `ttl_ms` at most, or with no limit if that is negative. `stored`, which may be
/// null, gets false for a value that is too large to keep. The key's old value is gone either way.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_cache_set(
    cache: Option<&Cache>,
    key: *const c_void,
    key_size: usize,
    value: *const c_void,
    value_size: usize,
    ttl_ms: i64,
    stored: Option<&mut MaybeUninit<bool>>,
) -> Status {
    call(|| {
        // SAFETY: the caller lends both.
        let (key, value) = unsafe { (bytes(key, key_size)?, bytes(value, value_size)?) };
        answer(stored, given(cache)?.0.set(key, value, time(ttl_ms)))
    })
}

/// As pagepool_cache_set(), but only if the key has no value.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_cache_add(
    cache: Option<&Cache>,
    key: *const c_void,
    key_size: usize,
    value: *const c_void,
    value_size: usize,
    ttl_ms: i64,
    stored: Option<&mut MaybeUninit<bool>>,
) -> Status {
    call(|| {
        // SAFETY: the caller lends both.
        let (key, value) = unsafe { (bytes(key, key_size)?, bytes(value, value_size)?) };
        answer(stored, given(cache)?.0.add(key, value, time(ttl_ms)))
    })
}

/// Removes the key's value. `was_there`, which may be null, gets whether it had one.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_cache_delete(
    cache: Option<&Cache>,
    key: *const c_void,
    key_size: usize,
    was_there: Option<&mut MaybeUninit<bool>>,
) -> Status {
    // SAFETY: the caller lends the key.
    call(|| answer(was_there, given(cache)?.0.delete(unsafe { bytes(key, key_size) }?)))
}

/// Removes every value.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_cache_clear(cache: Option<&Cache>) -> Status {
    call(|| Ok(given(cache)?.0.clear()?))
}

/// Gives the cache's counters.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_cache_count(
    cache: Option<&Cache>,
    counters: Option<&mut MaybeUninit<CacheCounters>>,
) -> Status {
    call(|| {
        let pagepool::CacheStats { hits, misses, entries, bytes, .. } = given(cache)?.0.stats()?;
        given(counters)?.write(CacheCounters { hits, misses, entries, bytes });
        Ok(())
    })
}

/// The value's bytes, which last until it is freed; null for null.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_value_data(value: Option<&Value>) -> *const c_void {
    value.map_or(std::ptr::null(), |value| value.0.as_ptr().cast())
}

/// How many bytes the value has; zero for null.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_value_size(value: Option<&Value>) -> usize {
    value.map_or(0, |value| value.0.len())
}

/// For a pagepool_load_value function: adds bytes to the value that it is making.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_value_append(
    value: Option<&mut Value>,
    more: *const c_void,
    size: usize,
) -> Status {
    call(|| {
        // SAFETY: the caller lends these bytes.
        given(value)?.0.extend_from_slice(unsafe { bytes(more, size) }?);
        Ok(())
    })
}

/// Frees a copy of a value.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_value_free(value: Option<Box<Value>>) {
    end(value);
}
