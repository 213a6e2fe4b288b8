//! Opening relations, and working on them by the byte.

use crate::backend::Backend;
use crate::form::{Form, alike, either};
use crate::status::{self, Status, buffer, call, end, given, place_for};
use pagepool::{Access, LoadError, Loader, Logging, SharedLoader};
use std::ffi::{c_char, c_int, c_void};
use std::mem::MaybeUninit;

/// A file of pages, or the pages of a loader.
pub struct Relation(pub(crate) Form<pagepool::Relation, pagepool::SharedRelation>);

/// Fills the zeroed bytes of run number `run` and returns 0, or returns a code of its own. It must
/// return: no exception or longjmp may leave it.
pub type Fill = Option<
    unsafe extern "C" fn(context: *mut c_void, run: u32, bytes: *mut u8, size: usize) -> c_int,
>;

/// Opens the relation `name` in the data directory. With `create` it is made empty if there is none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_open(
    backend: Option<&Backend>,
    name: *const c_char,
    create: bool,
    relation: Option<&mut MaybeUninit<*mut Relation>>,
) -> Status {
    call(|| {
        // SAFETY: the header's contract.
        let (put, backend, name) =
            (place_for(relation)?, &given(backend)?.0, unsafe { status::name(name) }?);
        put(Relation(alike!(backend, it => if create { it.create(name) } else { it.open(name) }?)));
        Ok(())
    })
}

/// Opens an existing file, anywhere. Nothing else may change it while any backend has it open.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_open_path(
    backend: Option<&Backend>,
    path: *const c_char,
    writable: bool,
    relation: Option<&mut MaybeUninit<*mut Relation>>,
) -> Status {
    call(|| {
        // SAFETY: the header's contract.
        let (put, path) = (place_for(relation)?, given(unsafe { status::path(path) })?);
        let access = if writable { Access::ReadWrite } else { Access::ReadOnly };
        put(Relation(alike!(&given(backend)?.0, it => it.open_path(path, access)?)));
        Ok(())
    })
}

/// Opens a read-only relation of `length` bytes that has no file. On a miss `fill` makes a run of
/// `run_pages` pages, once for all backends. `context` must last until the relation is closed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_open_loader(
    backend: Option<&Backend>,
    name: *const c_char,
    length: u64,
    run_pages: u32,
    fill: Fill,
    context: *mut c_void,
    relation: Option<&mut MaybeUninit<*mut Relation>>,
) -> Status {
    call(|| {
        // SAFETY: the header's contract.
        let (put, name, fill) =
            (place_for(relation)?, unsafe { status::name(name) }?, given(fill)?);
        let context = context.expose_provenance();
        let fill = move |run, bytes: &mut [u8]| {
            let context = std::ptr::with_exposed_provenance_mut(context);
            // SAFETY: the caller gave the function for this use, and the bytes are ours to lend.
            match unsafe { fill(context, run, bytes.as_mut_ptr(), bytes.len()) } {
                0 => Ok(()),
                code => Err(LoadError::from(format!("it returned {code}"))),
            }
        };
        put(Relation(match &given(backend)?.0 {
            Form::Own(it) => {
                Form::Own(it.open_loader(name, Loader::new(length, fill).run_pages(run_pages))?)
            }
            Form::Shared(it) => Form::Shared(
                it.open_loader(name, SharedLoader::new(length, fill).run_pages(run_pages))?,
            ),
        }));
        Ok(())
    })
}

/// Ends the handle. The pages stay in the pool.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_close(relation: Option<Box<Relation>>) {
    end(relation);
}

/// Gives the length in bytes.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_length(
    relation: Option<&Relation>,
    length: Option<&mut MaybeUninit<u64>>,
) -> Status {
    call(|| {
        given(length)?.write(either!(&given(relation)?.0, it => it.len())?);
        Ok(())
    })
}

/// Cuts the relation down to `length` bytes, or grows it with zeros that take no disk space yet.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_set_length(relation: Option<&Relation>, length: u64) -> Status {
    call(|| Ok(either!(&given(relation)?.0, it => it.set_len(length))?))
}

/// Adds `pages` pages of zeros, with their disk space. `first_block`, which may be null, gets the
/// number of the first.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_extend(
    relation: Option<&Relation>,
    pages: u32,
    first_block: Option<&mut MaybeUninit<u32>>,
) -> Status {
    call(|| {
        let block = either!(&given(relation)?.0, it => it.extend(pages))?;
        first_block.map(|place| place.write(block));
        Ok(())
    })
}

/// Sets whether the relation survives power cuts, for all backends and later daemons. With `checksums`
/// it is logged in any case, and its pages are checked too.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_set_logged(
    relation: Option<&Relation>,
    logged: bool,
    checksums: bool,
) -> Status {
    let logging = match (logged, checksums) {
        (_, true) => Logging::Checksummed,
        (true, _) => Logging::Logged,
        _ => Logging::Unlogged,
    };
    call(|| Ok(either!(&given(relation)?.0, it => it.set_logging(logging))?))
}

/// Writes the relation's dirty pages and syncs its file.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_sync(relation: Option<&Relation>) -> Status {
    call(|| Ok(either!(&given(relation)?.0, it => it.sync())?))
}

/// Discards `count` pages of a loader from `first_block` on, so that they are made afresh.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_invalidate(
    relation: Option<&Relation>,
    first_block: u32,
    count: u32,
) -> Status {
    let blocks = first_block..first_block.saturating_add(count);
    call(|| Ok(either!(&given(relation)?.0, it => it.invalidate(blocks))?))
}

/// Copies up to `size` bytes from `offset` on. `copied` is less only at the relation's end.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_read_at(
    relation: Option<&Relation>,
    offset: u64,
    bytes: *mut c_void,
    size: usize,
    copied: Option<&mut MaybeUninit<usize>>,
) -> Status {
    call(|| {
        let bytes = buffer(bytes.cast(), size)?;
        // SAFETY: the caller lends these bytes, and they are initialized before a reference exists.
        let bytes = unsafe {
            bytes.cast::<u8>().write_bytes(0, size);
            &mut *bytes
        };
        given(copied)?.write(either!(&given(relation)?.0, it => it.read_at(offset, bytes))?);
        Ok(())
    })
}

/// Writes at `offset`, growing the relation if need be. Each page is committed on its own.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_write_at(
    relation: Option<&Relation>,
    offset: u64,
    bytes: *const c_void,
    size: usize,
) -> Status {
    call(|| {
        // SAFETY: the caller lends these bytes.
        let bytes = unsafe { &*buffer(bytes.cast(), size)? };
        Ok(either!(&given(relation)?.0, it => it.write_at(offset, bytes))?)
    })
}
