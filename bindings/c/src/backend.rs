//! Connecting, and what concerns the whole pool.

use crate::status::{Status, call, end, fail, given, name, path, place_for};
use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::time::Duration;

/// One of the daemon's max_backends slots.
pub struct Backend(pub(crate) pagepool::Backend);

/// Attaches to the daemon in `data_dir`, or for null in $PAGEPOOL_DATA or the default directory.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_connect(
    data_dir: *const c_char,
    backend: Option<&mut MaybeUninit<*mut Backend>>,
) -> Status {
    call(|| {
        let put = place_for(backend)?;
        // SAFETY: the header's contract.
        let dir = unsafe { path(data_dir) }
            .map_or_else(pagepool::default_data_dir, |dir| Ok(dir.into()))?;
        put(Backend(pagepool::connect(dir)?));
        Ok(())
    })
}

/// Ends the handle. The slot is given up once its relations are closed too.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_disconnect(backend: Option<Box<Backend>>) {
    end(backend);
}

/// Bytes in a page; zero for null.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_page_size(backend: Option<&Backend>) -> usize {
    backend.map_or(0, |backend| backend.0.page_size())
}

/// Overrides the daemon's lock_timeout for this backend; a negative time goes back to it.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_set_lock_timeout(
    backend: Option<&Backend>,
    milliseconds: i64,
) -> Status {
    let timeout = milliseconds.try_into().ok().map(Duration::from_millis);
    call(|| given(backend).map(|backend| backend.0.set_lock_timeout(timeout)))
}

/// Writes every dirty page and syncs the files.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_checkpoint(backend: Option<&Backend>) -> Status {
    call(|| Ok(given(backend)?.0.checkpoint()?))
}

/// Says that the caller's log is on disk up to `lsn`: see pagepool_commit_at().
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_log_flushed(backend: Option<&Backend>, lsn: u64) -> Status {
    call(|| given(backend).map(|backend| backend.0.log_flushed(lsn)))
}

/// Reads a counter of a pool, both named as in `ctl stats --json`: "default" and "hits", say.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_counter(
    backend: Option<&Backend>,
    pool: *const c_char,
    counter: *const c_char,
    value: Option<&mut MaybeUninit<u64>>,
) -> Status {
    call(|| {
        // SAFETY: the header's contract.
        let (pool, counter) = unsafe { (name(pool)?, name(counter)?) };
        let stats = given(backend)?.0.stats().pools.into_iter().find(|stats| stats.name == pool);
        let found =
            stats.and_then(|stats| serde_json::to_value(stats).ok()?.get(counter)?.as_u64());
        let missing = || {
            fail(Status::PagepoolNotFound, &format!("no pool {pool:?} has a counter {counter:?}"))
        };
        given(value)?.write(found.ok_or_else(missing)?);
        Ok(())
    })
}

/// Drops the relation `relation` with its pages and its file.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_drop(
    backend: Option<&Backend>,
    relation: *const c_char,
) -> Status {
    // SAFETY: the header's contract.
    call(|| Ok(given(backend)?.0.drop_relation(unsafe { name(relation) }?)?))
}
