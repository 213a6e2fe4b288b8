//! Opening relations, and working on them by the byte.

use crate::backend::Backend;
use crate::status::{self, Status, buffer, call, end, given, place_for};
use pagepool::{Access, Loader};
use std::ffi::{c_char, c_int, c_void};
use std::mem::MaybeUninit;

/// A file of pages, or the pages of a loader.
pub struct Relation(pub(crate) pagepool::Relation);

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
        put(Relation(if create { backend.create(name) } else { backend.open(name) }?));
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
        put(Relation(given(backend)?.0.open_path(path, access)?));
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
        let loader = Loader::new(length, move |run, bytes| {
            // SAFETY: the caller gave the function for this use, and the bytes are ours to lend.
            match unsafe { fill(context, run, bytes.as_mut_ptr(), bytes.len()) } {
                0 => Ok(()),
                code => Err(format!("it returned {code}").into()),
            }
        });
        put(Relation(given(backend)?.0.open_loader(name, loader.run_pages(run_pages))?));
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
        given(length)?.write(given(relation)?.0.len()?);
        Ok(())
    })
}

/// Cuts the relation down to `length` bytes, or grows it with zeros that take no disk space yet.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_set_length(relation: Option<&Relation>, length: u64) -> Status {
    call(|| Ok(given(relation)?.0.set_len(length)?))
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
        let block = given(relation)?.0.extend(pages)?;
        first_block.map(|place| place.write(block));
        Ok(())
    })
}

/// Writes the relation's dirty pages and syncs its file.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_sync(relation: Option<&Relation>) -> Status {
    call(|| Ok(given(relation)?.0.sync()?))
}

/// Discards `count` pages of a loader from `first_block` on, so that they are made afresh.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_invalidate(
    relation: Option<&Relation>,
    first_block: u32,
    count: u32,
) -> Status {
    call(|| Ok(given(relation)?.0.invalidate(first_block..first_block.saturating_add(count))?))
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
        given(copied)?.write(given(relation)?.0.read_at(offset, bytes)?);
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
    // SAFETY: the caller lends these bytes.
    call(|| Ok(given(relation)?.0.write_at(offset, unsafe { &*buffer(bytes.cast(), size)? })?))
}
