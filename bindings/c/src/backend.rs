//! Connecting, and what concerns the whole pool.

use crate::form::{Form, either};
use crate::status::{Status, call, end, fail, given, name, path, place_for};
use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// A handle on the pool.
pub struct Backend(pub(crate) Form<pagepool::Backend, pagepool::SharedBackend>);

/// Attaches to the daemon in `data_dir`, or for null in $PAGEPOOL_DATA or the default directory. The
/// backend takes one of the daemon's max_backends slots, and is of no use after a fork or a restart.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_connect(
    data_dir: *const c_char,
    backend: Option<&mut MaybeUninit<*mut Backend>>,
) -> Status {
    // SAFETY: the header's contract.
    connect(unsafe { path(data_dir) }, backend, |dir| pagepool::connect(dir).map(Form::Own))
}

/// As pagepool_connect(), for all threads of a process. Each call, each batch and each thread's pages
/// and pins borrow a slot. The backend and its relations go on after a fork or a restart of the daemon.
/// Any number of batches may be open, each for one thread at a time, and any thread may call a loader.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_connect_shared(
    data_dir: *const c_char,
    backend: Option<&mut MaybeUninit<*mut Backend>>,
) -> Status {
    // SAFETY: the header's contract.
    connect(unsafe { path(data_dir) }, backend, |dir| {
        pagepool::connect_shared(dir).map(Form::Shared)
    })
}

fn connect(
    data_dir: Option<&Path>,
    backend: Option<&mut MaybeUninit<*mut Backend>>,
    attach: fn(PathBuf) -> pagepool::Result<Form<pagepool::Backend, pagepool::SharedBackend>>,
) -> Status {
    call(|| {
        let put = place_for(backend)?;
        put(Backend(attach(
            data_dir.map_or_else(pagepool::default_data_dir, |dir| Ok(dir.into()))?,
        )?));
        Ok(())
    })
}

/// Ends the handle. The slot is given up once its relations are closed too.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_disconnect(backend: Option<Box<Backend>>) {
    end(backend);
}

/// Bytes in a page; zero for null, and for a shared backend while no daemon runs.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_page_size(backend: Option<&Backend>) -> usize {
    match backend.map(|backend| &backend.0) {
        Some(Form::Own(backend)) => backend.page_size(),
        Some(Form::Shared(backend)) => backend.page_size().unwrap_or(0),
        None => 0,
    }
}

/// Overrides the daemon's lock_timeout for this backend; a negative time goes back to it.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_set_lock_timeout(
    backend: Option<&Backend>,
    milliseconds: i64,
) -> Status {
    let timeout = milliseconds.try_into().ok().map(Duration::from_millis);
    call(|| given(backend).map(|backend| either!(&backend.0, it => it.set_lock_timeout(timeout))))
}

/// Writes every dirty page and syncs the files.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_checkpoint(backend: Option<&Backend>) -> Status {
    call(|| Ok(either!(&given(backend)?.0, it => it.checkpoint())?))
}

/// Says that the caller's log is on disk up to `lsn`: see pagepool_commit_at().
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_log_flushed(backend: Option<&Backend>, lsn: u64) -> Status {
    call(|| {
        match &given(backend)?.0 {
            Form::Own(backend) => backend.log_flushed(lsn),
            Form::Shared(backend) => backend.log_flushed(lsn)?,
        }
        Ok(())
    })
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
        let stats = match &given(backend)?.0 {
            Form::Own(backend) => backend.stats(),
            Form::Shared(backend) => backend.stats()?,
        };
        let stats = stats.pools.into_iter().find(|stats| stats.name == pool);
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
    call(|| {
        // SAFETY: the header's contract.
        let (backend, relation) = (given(backend)?, unsafe { name(relation) }?);
        Ok(either!(&backend.0, it => it.drop_relation(relation))?)
    })
}

/// Gives the relation `from` the name `to`, in place of any relation that has it. It happens whole or not
/// at all, and is on disk when it returns. Handles on the relation go on working.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_rename(
    backend: Option<&Backend>,
    from: *const c_char,
    to: *const c_char,
) -> Status {
    call(|| {
        // SAFETY: the header's contract.
        let (from, to) = unsafe { (name(from)?, name(to)?) };
        Ok(either!(&given(backend)?.0, it => it.rename(from, to))?)
    })
}
