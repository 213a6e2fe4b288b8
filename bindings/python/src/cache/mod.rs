//! The native half of `pagepool.Cache`: all that a hit goes through, and the steps of a load.

#[allow(unsafe_code)]
mod sink;

use crate::backend::Backend;
use crate::buffer::Buffer;
use crate::calls::{self, call_in};
use crate::connection::Connection;
use crate::errors::{translate, usage};
use pagepool::Error;
use pagepool_admin::named_pools::{self, Change};
use pagepool_engine::cache::{self, KeyedCache, Reading, Turn, Value};
use pagepool_engine::storage::Location;
use pagepool_shmem::limits::MAX_KEY;
use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyString, PyTuple};
use sink::{Attached, BYTES, Detached};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// The SQLSTATE for a pool that exists already.
const DUPLICATE: &str = "42710";

struct Attachment {
    connection: Arc<Connection>,
    cache: pagepool::Cache,
}

impl Attachment {
    fn blocking<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnMut(&KeyedCache) -> pagepool::Result<T> + Send,
    ) -> PyResult<T> {
        self.connection.blocking(py, || self.cache.with(work))
    }

    /// The value, or else a sink for the read that is to follow without the GIL.
    #[inline]
    fn read_quickly<'py>(
        &self,
        py: Python<'py>,
        key: &[u8],
    ) -> PyResult<Result<Bound<'py, PyAny>, Detached>> {
        let mut sink = Attached::new(py);
        match self.cache.with_if_at_hand(|cache| cache.get_quickly(key, &mut sink)) {
            Some(Reading::Hit) => sink.into_value().map(Ok),
            _ => Detached::expecting(py, sink.offered).map(Err),
        }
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

/// What `_keys.encode` gives. The two commonest kinds of key are spared the call.
#[inline]
fn encoded(key: &Bound<'_, PyAny>) -> PyResult<Vec<u8>> {
    let plain = match key.cast_exact::<PyString>() {
        Ok(text) => text.to_str().ok().map(|text| (b"s", text.as_bytes())),
        Err(_) => key.cast_exact::<PyBytes>().ok().map(|bytes| (b"b", bytes.as_bytes())),
    };
    match plain {
        Some((tag, bytes)) if bytes.len() < MAX_KEY => Ok([tag, bytes].concat()),
        _ => Ok(call_in(key.py(), "pagepool._keys", "encode", (key,))?
            .cast::<PyBytes>()?
            .as_bytes()
            .into()),
    }
}

/// The base of `pagepool.Cache`, which has `_connect` for the first use.
#[pyclass(frozen, subclass, module = "pagepool._native")]
pub struct CacheCore(OnceLock<Attachment>);

#[inline]
fn attachment<'a>(this: &'a Bound<'_, CacheCore>) -> PyResult<&'a Attachment> {
    if let Some(attachment) = this.get().0.get() {
        return Ok(attachment);
    }
    // Threads may race here, since one that waited for another could be left waiting by a fork.
    let py = this.py();
    let (backend, name, pool): (Bound<'_, Backend>, String, Option<String>) =
        calls::call(&this.getattr("_connect")?, PyTuple::empty(py))?.extract()?;
    let cache = backend.get().blocking(py, |backend| match &pool {
        Some(pool) => backend.cache_in(&name, pool),
        None => backend.cache(&name),
    })?;
    Ok(this
        .get()
        .0
        .get_or_init(|| Attachment { connection: backend.get().connection.clone(), cache }))
}

#[inline]
fn read<'py>(
    this: &Bound<'py, CacheCore>,
    key: &Bound<'py, PyAny>,
) -> PyResult<Option<Bound<'py, PyAny>>> {
    let (py, key, attachment) = (this.py(), encoded(key)?, attachment(this)?);
    let mut sink = match attachment.read_quickly(py, &key)? {
        Ok(value) => return Ok(Some(value)),
        Err(sink) => sink,
    };
    let reading = attachment.blocking(py, |cache| cache.get(&key, &mut sink))?;
    (reading == Reading::Hit).then(|| sink.into_value(py)).transpose()
}

#[pymethods]
impl CacheCore {
    #[new]
    #[pyo3(signature = (*_arguments, **_options))]
    fn new(_arguments: &Bound<'_, PyTuple>, _options: Option<&Bound<'_, PyDict>>) -> Self {
        Self(OnceLock::new())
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
        let key = encoded(key)?;
        attachment(this)?.blocking(this.py(), |cache| cache.contains(&key))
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
        let key = encoded(key)?;
        attachment(this)?.store(value, ttl, |cache, value| cache.set(&key, value))
    }

    /// As `set`, but only if the key has no value.
    #[pyo3(signature = (key, value, ttl=None))]
    fn add(
        this: &Bound<'_, Self>,
        key: &Bound<'_, PyAny>,
        value: &Bound<'_, PyAny>,
        ttl: Option<f64>,
    ) -> PyResult<bool> {
        let key = encoded(key)?;
        attachment(this)?.store(value, ttl, |cache, value| cache.add(&key, value))
    }

    /// Removes the key's value, and says whether it had one.
    fn delete(this: &Bound<'_, Self>, key: &Bound<'_, PyAny>) -> PyResult<bool> {
        let key = encoded(key)?;
        attachment(this)?.blocking(this.py(), |cache| cache.delete(&key))
    }

    /// Removes every value.
    fn clear(this: &Bound<'_, Self>) -> PyResult<()> {
        attachment(this)?.blocking(this.py(), KeyedCache::clear)
    }

    /// Its `hits`, `misses`, `entries` and `bytes`, summed over all processes, with its `pool` and `frames`.
    fn stats<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        let Attachment { connection, cache } = attachment(this)?;
        let stats = connection.blocking(this.py(), || cache.stats())?;
        call_in(this.py(), "json", "loads", (serde_json::json!(stats).to_string(),))
    }

    /// The value for an encoded key, or a `CacheLoad` if the caller is to load it, or an `OthersLoad`.
    fn _take_turn<'py>(
        this: &Bound<'py, Self>,
        key: &[u8],
        is_done_waiting: bool,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (py, attachment) = (this.py(), attachment(this)?);
        let mut sink = match attachment.read_quickly(py, key)? {
            Ok(value) => return Ok(value),
            Err(sink) => sink,
        };
        match attachment
            .blocking(py, |cache| cache.get_or_take_turn(key, &mut sink, is_done_waiting))?
        {
            Turn::Read(_) => sink.into_value(py),
            Turn::Wait(others) => Ok(Bound::new(py, OthersLoad(others))?.into_any()),
            Turn::Load(load) => {
                let load =
                    CacheLoad { core: this.clone().unbind(), key: key.into(), load: Some(load) };
                Ok(Bound::new(py, load)?.into_any())
            }
        }
    }

    fn _generation(this: &Bound<'_, Self>, group: &[u8]) -> PyResult<u128> {
        let attachment = attachment(this)?;
        let slowly = || attachment.blocking(this.py(), |cache| cache.generation(group));
        attachment
            .cache
            .with_if_at_hand(|cache| cache.generation(group).ok())
            .map_or_else(slowly, Ok)
    }

    fn _advance_generation(this: &Bound<'_, Self>, group: &[u8]) -> PyResult<()> {
        attachment(this)?.blocking(this.py(), |cache| cache.advance_generation(group))
    }
}

/// The caller's turn to load a key, which ends with its `with` block.
#[pyclass(module = "pagepool._native")]
pub struct CacheLoad {
    core: Py<CacheCore>,
    key: Vec<u8>,
    load: Option<cache::Load>,
}

#[pymethods]
impl CacheLoad {
    /// Stores the value, unless the key was changed meanwhile.
    fn finish(&self, value: &Bound<'_, PyAny>, ttl: Option<f64>) -> PyResult<bool> {
        let Some(load) = &self.load else { return Ok(false) };
        let attachment = attachment(self.core.bind(value.py()))?;
        attachment.store(value, ttl, |cache, value| cache.finish(&self.key, load, value))
    }

    fn __enter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    #[pyo3(signature = (*_details))]
    fn __exit__(&mut self, _details: &Bound<'_, PyTuple>) {
        self.load = None;
    }
}

/// Somebody else's load of a key.
#[pyclass(frozen, module = "pagepool._native")]
pub struct OthersLoad(cache::OthersLoad);

#[pymethods]
impl OthersLoad {
    #[classattr]
    const WAITS_IN_VAIN: u32 = cache::WAITS_IN_VAIN;

    /// The same for all who wait for this load.
    #[getter]
    fn identity(&self) -> (u64, u64) {
        self.0.identity()
    }

    #[getter]
    fn is_of_this_thread(&self) -> bool {
        self.0.is_of_this_thread
    }

    fn is_over(&self) -> bool {
        self.0.is_over()
    }

    /// Sleeps until it is over, for `most` seconds or a few milliseconds, and says whether it is.
    fn wait_a_little(&self, py: Python<'_>, most: f64) -> bool {
        let most = Duration::try_from_secs_f64(most.max(0.0)).unwrap_or(Duration::MAX);
        py.detach(|| self.0.wait_a_little(most))
    }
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
