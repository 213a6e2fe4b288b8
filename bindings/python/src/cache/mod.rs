//! The native half of `pagepool.Cache`: all that a hit goes through, and the steps of a load.

mod loads;
#[allow(unsafe_code)]
mod sink;

use crate::backend::Backend;
use crate::buffer::Buffer;
use crate::calls::{self, call_in};
use crate::errors::{is_of_connection, translate, usage};
use crate::sharing::SharedConnection;
use pagepool::Error;
use pagepool_admin::named_pools::{self, Change};
use pagepool_engine::cache::{KeyedCache, Reading, Turn, Value};
use pagepool_engine::storage::Location;
use pagepool_shmem::limits::MAX_KEY;
use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyString, PyTuple};
use sink::{Attached, BYTES, Detached, Readable};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

pub use loads::{CacheLoad, OthersLoad};

/// The SQLSTATE for a pool that exists already.
const DUPLICATE: &str = "42710";
/// A key of up to this many bytes is put together on the stack.
const SHORT_KEY: usize = 128;

struct Attachment {
    shared: Arc<SharedConnection>,
    cache: pagepool::Cache,
}

impl Attachment {
    fn blocking<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnMut(&KeyedCache) -> pagepool::Result<T> + Send,
    ) -> PyResult<T> {
        self.shared.connection.blocking(py, || self.cache.with(work))
    }

    /// The value, or else a sink for the read that is to follow without the GIL.
    #[inline(always)]
    fn read_quickly<'py>(
        &self,
        py: Python<'py>,
        key: &[u8],
    ) -> PyResult<Result<Readable<'py>, Detached>> {
        let mut sink = Attached::new(py);
        match self.cache.with_if_at_hand(|cache| cache.get_quickly(key, &mut sink)) {
            Some(Reading::Hit) => sink.into_value().map(Ok),
            _ => Detached::expecting(py, sink.offered).map(Err),
        }
    }

    #[inline(always)]
    fn read<'py>(&self, py: Python<'py>, key: &[u8]) -> PyResult<Readable<'py>> {
        let mut sink = match self.read_quickly(py, key)? {
            Ok(value) => return Ok(value),
            Err(sink) => sink,
        };
        let reading = self.blocking(py, |cache| cache.get(key, &mut sink))?;
        if reading == Reading::Hit { sink.into_value(py) } else { Ok(None) }
    }

    fn store(
        &self,
        value: &Bound<'_, PyAny>,
        ttl: Option<f64>,
        store: impl Fn(&KeyedCache, &Value<'_>) -> pagepool::Result<bool> + Sync,
    ) -> PyResult<bool> {
        let (py, ttl) = (value.py(), duration(value.py(), "ttl", ttl)?);
        let (flavor, parts): (u8, Vec<Bound<'_, PyAny>>) =
            match value.is_exact_instance_of::<PyBytes>() {
                true => (BYTES, vec![value.clone()]),
                false => call_in(py, "pagepool._values", "encode", (value,))?.extract()?,
            };
        let buffers = parts.iter().map(Buffer::readable).collect::<PyResult<Vec<_>>>()?;
        let parts = &Vec::from_iter(buffers.iter().map(Buffer::bytes));
        self.blocking(py, |cache| store(cache, &Value { parts, flavor, ttl }))
    }
}

/// `None` for no limit.
fn duration(py: Python<'_>, what: &str, seconds: Option<f64>) -> PyResult<Option<Duration>> {
    match seconds {
        Some(seconds) if seconds >= 0.0 => Ok(Duration::try_from_secs_f64(seconds).ok()),
        Some(_) => Err(usage(py, &format!("{what} is a number of seconds from 0 on, or None"))),
        None => Ok(None),
    }
}

/// Runs `work` on what `_keys.encode` gives. The two commonest kinds of key are spared the call.
#[inline(always)]
fn with_encoded<T>(key: &Bound<'_, PyAny>, work: impl FnOnce(&[u8]) -> PyResult<T>) -> PyResult<T> {
    let plain = match key.cast_exact::<PyString>() {
        Ok(text) => text.to_str().ok().map(|text| (b's', text.as_bytes())),
        Err(_) => key.cast_exact::<PyBytes>().ok().map(|bytes| (b'b', bytes.as_bytes())),
    };
    let (mut short, long, made);
    work(match plain {
        Some((tag, bytes)) if bytes.len() < SHORT_KEY => {
            short = [tag; SHORT_KEY];
            short[1..=bytes.len()].copy_from_slice(bytes);
            &short[..=bytes.len()]
        }
        Some((tag, bytes)) if bytes.len() < MAX_KEY => {
            long = [&[tag], bytes].concat();
            &long
        }
        _ => {
            made = call_in(key.py(), "pagepool._keys", "encode", (key,))?;
            made.cast::<PyBytes>()?.as_bytes()
        }
    })
}

/// The base of `pagepool.Cache`, which has `_connect`.
#[pyclass(frozen, subclass, module = "pagepool._native")]
#[derive(Default)]
pub struct CacheCore {
    /// It nearly always stays the only one, and then a hit takes no lock.
    first: OnceLock<Arc<Attachment>>,
    /// Locked only with the GIL held.
    latest: Mutex<Option<Arc<Attachment>>>,
}

impl CacheCore {
    fn latest(&self) -> MutexGuard<'_, Option<Arc<Attachment>>> {
        self.latest.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Runs `work`, and after a failure once more, if connecting afresh may help.
#[inline]
fn with_attachment<T>(
    this: &Bound<'_, CacheCore>,
    mut work: impl FnMut(&Attachment) -> PyResult<T>,
) -> PyResult<T> {
    let mut is_retry = false;
    loop {
        let held;
        let first = this.get().first.get().filter(|it| !is_retry && it.shared.is_at_home());
        let attachment = match first {
            Some(first) => first,
            None => {
                held = attach(this, is_retry)?;
                &held
            }
        };
        match work(attachment) {
            Err(error) if !is_retry && is_of_connection(this.py(), &error) => is_retry = true,
            outcome => return outcome,
        }
    }
}

#[cold]
fn attach(this: &Bound<'_, CacheCore>, is_retry: bool) -> PyResult<Arc<Attachment>> {
    let latest = this.get().latest().clone();
    match latest {
        Some(latest) if !is_retry && latest.shared.is_at_home() => return Ok(latest),
        // Now, since a client of the old segment may keep a new daemon from starting.
        Some(latest) if !latest.shared.is_at_home_now() => latest.shared.connection.backend.close(),
        _ => {}
    }
    // Threads may race here, since one that waited for another could be left waiting by a fork.
    let py = this.py();
    let (backend, name, pool): (Bound<'_, Backend>, String, Option<String>) =
        calls::call(&this.getattr("_connect")?, PyTuple::empty(py))?.extract()?;
    let cache = backend.get().blocking(py, |backend| match &pool {
        Some(pool) => backend.cache_in(&name, pool),
        None => backend.cache(&name),
    })?;
    let shared = backend.get().shared().clone().ok_or_else(|| translate(py, Error::Closed))?;
    let attachment = Arc::new(Attachment { shared, cache });
    this.get().first.get_or_init(|| attachment.clone());
    let _dropped_outside_the_lock = this.get().latest().replace(attachment.clone());
    Ok(attachment)
}

#[inline(always)]
fn read<'py>(this: &Bound<'py, CacheCore>, key: &Bound<'py, PyAny>) -> PyResult<Readable<'py>> {
    with_encoded(key, |key| with_attachment(this, |attachment| attachment.read(this.py(), key)))
}

/// Runs a call that may wait.
fn blocking<T: Send>(
    this: &Bound<'_, CacheCore>,
    work: impl Fn(&KeyedCache) -> pagepool::Result<T> + Sync,
) -> PyResult<T> {
    with_attachment(this, |attachment| attachment.blocking(this.py(), &work))
}

/// A `CacheLoad` or an `OthersLoad`.
fn turn_object<'py>(
    this: &Bound<'py, CacheCore>,
    key: &[u8],
    turn: Turn,
) -> PyResult<Bound<'py, PyAny>> {
    let load = match turn {
        Turn::Wait(others) => return Ok(Bound::new(this.py(), OthersLoad(others))?.into_any()),
        Turn::Load(load) => Some(load),
        Turn::Read(_) => None,
    };
    Ok(Bound::new(this.py(), CacheLoad { core: this.clone().unbind(), key: key.into(), load })?
        .into_any())
}

#[pymethods]
impl CacheCore {
    #[new]
    #[pyo3(signature = (*_arguments, **_options))]
    fn new(_arguments: &Bound<'_, PyTuple>, _options: Option<&Bound<'_, PyDict>>) -> Self {
        Self::default()
    }

    /// The key's value, or `default` on a miss. It never waits for a load.
    #[pyo3(signature = (key, default=None))]
    fn get<'py>(
        this: &Bound<'py, Self>,
        key: &Bound<'py, PyAny>,
        default: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        Ok(read(this, key)?.or(default))
    }

    fn __getitem__<'py>(
        this: &Bound<'py, Self>,
        key: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyAny>> {
        read(this, key)?.ok_or_else(|| PyKeyError::new_err((key.clone().unbind(),)))
    }

    fn __contains__(this: &Bound<'_, Self>, key: &Bound<'_, PyAny>) -> PyResult<bool> {
        with_encoded(key, |key| blocking(this, |cache| cache.contains(key)))
    }

    /// Stores a value, for `ttl` seconds at most, and says whether it did.
    ///
    /// One that is too large for the cache is not stored, and the key's old value is gone all the same.
    #[pyo3(signature = (key, value, ttl=None))]
    fn set(
        this: &Bound<'_, Self>,
        key: &Bound<'_, PyAny>,
        value: &Bound<'_, PyAny>,
        ttl: Option<f64>,
    ) -> PyResult<bool> {
        with_encoded(key, |key| {
            with_attachment(this, |it| it.store(value, ttl, |cache, value| cache.set(key, value)))
        })
    }

    /// As `set`, but only if the key has no value.
    #[pyo3(signature = (key, value, ttl=None))]
    fn add(
        this: &Bound<'_, Self>,
        key: &Bound<'_, PyAny>,
        value: &Bound<'_, PyAny>,
        ttl: Option<f64>,
    ) -> PyResult<bool> {
        with_encoded(key, |key| {
            with_attachment(this, |it| it.store(value, ttl, |cache, value| cache.add(key, value)))
        })
    }

    /// Removes the key's value, and says whether it had one.
    fn delete(this: &Bound<'_, Self>, key: &Bound<'_, PyAny>) -> PyResult<bool> {
        with_encoded(key, |key| blocking(this, |cache| cache.delete(key)))
    }

    /// Removes every value.
    fn clear(this: &Bound<'_, Self>) -> PyResult<()> {
        blocking(this, KeyedCache::clear)
    }

    /// Its `hits`, `misses`, `entries` and `bytes`, summed over all processes, with its `pool` and `frames`.
    fn stats<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        let stats = with_attachment(this, |it| {
            it.shared.connection.blocking(this.py(), || it.cache.stats())
        })?;
        call_in(this.py(), "json", "loads", (serde_json::json!(stats).to_string(),))
    }

    /// The value for an encoded key, or a `CacheLoad` if the caller is to load it, or an `OthersLoad` whose
    /// number is above `after`.
    fn _take_turn<'py>(
        this: &Bound<'py, Self>,
        key: &[u8],
        after: u64,
    ) -> PyResult<Bound<'py, PyAny>> {
        let py = this.py();
        let found = with_attachment(this, |attachment| {
            let mut sink = match attachment.read_quickly(py, key)? {
                Ok(value) => return Ok(value),
                Err(sink) => sink,
            };
            match attachment.blocking(py, |cache| cache.get_or_take_turn(key, &mut sink, after))? {
                Turn::Read(_) => sink.into_value(py),
                turn => turn_object(this, key, turn).map(Some),
            }
        })?;
        found.map_or_else(
            || turn_object(this, key, blocking(this, |it| it.take_turn(key, after))?),
            Ok,
        )
    }

    /// A `CacheLoad` for an encoded key, whatever value or other loads it has.
    fn _begin_load<'py>(this: &Bound<'py, Self>, key: &[u8]) -> PyResult<Bound<'py, PyAny>> {
        turn_object(this, key, blocking(this, |cache| cache.take_turn(key, u64::MAX))?)
    }

    fn _delete(this: &Bound<'_, Self>, key: &[u8]) -> PyResult<bool> {
        blocking(this, |cache| cache.delete(key))
    }

    /// Whether a live process is loading any of these encoded keys.
    fn _is_loading(this: &Bound<'_, Self>, keys: Vec<Vec<u8>>) -> PyResult<bool> {
        blocking(this, |cache| {
            keys.iter().try_fold(false, |any, key| Ok(any || cache.is_loading(key)?))
        })
    }

    /// Bytes that change whenever one of `groups` is advanced.
    fn _generation<'py>(
        this: &Bound<'py, Self>,
        groups: &Bound<'py, PyTuple>,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let groups =
            groups.iter_borrowed().map(|group| group.extract::<&[u8]>().map_err(PyErr::from));
        let groups = groups.collect::<PyResult<Vec<&[u8]>>>()?;
        let generation = |cache: &KeyedCache| cache.generation(groups.iter().copied());
        let number = with_attachment(this, |attachment| {
            let quickly = attachment.cache.with_if_at_hand(|cache| generation(cache).ok());
            quickly.map_or_else(|| attachment.blocking(this.py(), generation), Ok)
        })?;
        Ok(PyBytes::new(this.py(), &number.to_le_bytes()))
    }

    fn _advance_generation(this: &Bound<'_, Self>, group: &[u8]) -> PyResult<()> {
        blocking(this, |cache| cache.advance_generation(group))
    }
}

/// Whether the settings file of `data_dir` gives `name` a value.
#[pyfunction]
pub fn has_setting(data_dir: &Bound<'_, PyAny>, name: &str) -> PyResult<bool> {
    let found = pagepool_server::is_in_file(&calls::path(data_dir)?, name);
    found.map_err(|error| crate::daemon::translate(data_dir.py(), &error))
}

/// Fails unless a cache can have this name.
#[pyfunction]
pub fn check_name(py: Python<'_>, name: &str) -> PyResult<()> {
    Location::name(name).map(drop).map_err(|error| translate(py, error))
}

/// The bytes of a size such as `"64MB"`.
#[pyfunction]
pub fn parse_size(py: Python<'_>, text: &str) -> PyResult<u64> {
    pagepool_text::parse_size(text).map_err(|reason| usage(py, &format!("size {text:?}: {reason}")))
}

/// Makes a named pool, unless there is one of that name.
#[pyfunction]
pub fn make_pool(
    backend: &Bound<'_, Backend>,
    name: String,
    policy: String,
    bytes: u64,
) -> PyResult<()> {
    let change = Change::CreatePool { name, policy, bytes: Some(bytes) };
    backend.get().blocking(backend.py(), |shared| {
        match named_pools::alter(&pagepool::connect(shared.data_dir())?, &change) {
            Err(Error::Refused(refusal)) if refusal.sqlstate == DUPLICATE => Ok(()),
            outcome => outcome.map(drop),
        }
    })
}
