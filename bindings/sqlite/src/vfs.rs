//! The functions that SQLite calls. A main database is ours; journals, logs and temporary files are
//! the `unix` VFS's.
//!
//! Every pointer here is valid as SQLite's documentation of a VFS says, and SQLite lets one thread at
//! a time use a file.

use crate::controls::{VFS_NAME, control};
use crate::database::{Database, Options};
use crate::descriptor::Hold;
use crate::failure::{OrCode, Result, busy_unless};
use crate::ffi::{self, File, IoMethods, Vfs};
use crate::host::Host;
use crate::locks::Level;
use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::atomic::{Ordering, fence};

const SECTOR_SIZE: c_int = 4096;

/// One for each copy of SQLite.
#[repr(C)]
struct OurVfs {
    base: Vfs,
    host: Host,
}

#[repr(C)]
struct OurFile {
    base: File,
    host: Host,
    database: *mut Database,
}

fn code_of(body: impl FnOnce() -> Result<()>) -> c_int {
    catch_unwind(AssertUnwindSafe(body))
        .map_or(ffi::IOERR, |result| result.err().unwrap_or(ffi::OK))
}

/// # Safety
///
/// `file` was opened by [`open`], and nothing else uses it meanwhile.
unsafe fn with(file: *mut File, body: impl FnOnce(&mut Database) -> Result<()>) -> c_int {
    // SAFETY: the caller's promise.
    let (host, database) = unsafe { (host_of(file), &mut *(*file.cast::<OurFile>()).database) };
    host.is_calling();
    code_of(|| body(database))
}

/// # Safety
///
/// `file` was opened by [`open`].
unsafe fn host_of(file: *mut File) -> Host {
    // SAFETY: the caller's promise.
    unsafe { (*file.cast::<OurFile>()).host }
}

/// The entry point, under the name that SQLite derives from `libpagepool_sqlite.so`.
#[unsafe(no_mangle)]
unsafe extern "C" fn sqlite3_pagepoolsqlite_init(
    _: *mut c_void,
    error: *mut *mut c_char,
    api: *mut *const c_void,
) -> c_int {
    // SAFETY: see the module. The copy of `unix` keeps its methods with the data that they expect.
    unsafe {
        let host = Host::new(api);
        if !host.vfs_find()(VFS_NAME.as_ptr()).is_null() {
            return ffi::OK_LOAD_PERMANENTLY;
        }
        let Some(unix) = host.unix.as_ref().filter(|unix| unix.version >= 3) else {
            *error = host.allocated(c"pagepool needs SQLite's unix VFS");
            return ffi::ERROR;
        };
        let file_size = unix.file_size.max(size_of::<OurFile>() as c_int);
        let ours = Vfs {
            version: 3,
            file_size,
            next: std::ptr::null_mut(),
            name: VFS_NAME.as_ptr(),
            open,
            ..*unix
        };
        match host.vfs_register()(Box::into_raw(Box::new(OurVfs { base: ours, host })).cast(), 0) {
            ffi::OK => ffi::OK_LOAD_PERMANENTLY,
            code => code,
        }
    }
}

/// The entry point for a library of any name.
#[unsafe(no_mangle)]
unsafe extern "C" fn sqlite3_extension_init(
    db: *mut c_void,
    error: *mut *mut c_char,
    api: *mut *const c_void,
) -> c_int {
    // SAFETY: the arguments are the same.
    unsafe { sqlite3_pagepoolsqlite_init(db, error, api) }
}

unsafe extern "C" fn open(
    vfs: *mut Vfs,
    name: *const c_char,
    file: *mut File,
    flags: c_int,
    granted: *mut c_int,
) -> c_int {
    // SAFETY: see the module. `unix` was there when we were registered, and `file` has room for either.
    code_of(|| unsafe {
        (*file).methods = std::ptr::null();
        let host = (*vfs.cast::<OurVfs>()).host;
        host.is_calling();
        let through_unix = || Err(((*host.unix).open)(host.unix, name, file, flags, granted));
        let is_private = flags & (ffi::OPEN_DELETEONCLOSE | ffi::OPEN_EXCLUSIVE) != 0;
        if flags & ffi::OPEN_MAIN_DB == 0 || name.is_null() || is_private {
            return through_unix();
        }
        let is_on = |key: &CStr, default| host.uri_boolean()(name, key.as_ptr(), default) != 0;
        let text = |text: *const c_char| OsStr::from_bytes(CStr::from_ptr(text).to_bytes());
        let parameter = |key: &CStr| {
            Some(host.uri_parameter()(name, key.as_ptr())).filter(|it| !it.is_null()).map(text)
        };
        let pool =
            parameter(c"pool").map(|pool| pool.to_str().ok_or("the pool's name is not UTF-8"));
        let options = Options {
            data_dir: parameter(c"data_dir").map(Path::new),
            pool: pool.transpose().or_code(ffi::CANTOPEN)?,
            may_create: flags & ffi::OPEN_CREATE != 0,
            mode_of: parameter(c"modeof").map(Path::new),
            is_powersafe: is_on(c"psow", 1),
            takes_locks: !is_on(c"nolock", 0) && !is_on(c"immutable", 0),
            has_read_only_index: is_on(c"readonly_shm", 0),
        };
        let Some(database) = Database::open(Path::new(text(name)), &options)? else {
            return through_unix();
        };
        if let Some(granted) = granted.as_mut() {
            let read_only = flags & !(ffi::OPEN_READWRITE | ffi::OPEN_CREATE) | ffi::OPEN_READONLY;
            *granted = if database.is_writable { flags } else { read_only };
        }
        let database = Box::into_raw(Box::new(database));
        file.cast::<OurFile>().write(OurFile { base: File { methods: &METHODS }, host, database });
        Ok(())
    })
}

/// Defines functions that run a body on the file's database and give a result code.
macro_rules! methods {
    ($(fn $name:ident($database:ident $(, $argument:ident: $type:ty)*) $body:block)*) => {$(
        unsafe extern "C" fn $name(file: *mut File $(, $argument: $type)*) -> c_int {
            // SAFETY: see the module.
            unsafe { with(file, |$database| $body) }
        }
    )*};
}

methods! {
    fn read(database, buffer: *mut u8, size: c_int, offset: i64) {
        // No reference may cover bytes that were never written.
        buffer.write_bytes(0, size as usize);
        database.read(offset as u64, std::slice::from_raw_parts_mut(buffer, size as usize))
    }

    fn write(database, bytes: *const u8, size: c_int, offset: i64) {
        database.write(offset as u64, std::slice::from_raw_parts(bytes, size as usize))
    }

    fn truncate(database, length: i64) {
        database.truncate(length as u64)
    }

    fn sync(database, _flags: c_int) {
        database.sync()
    }

    fn file_size(database, size: *mut i64) {
        // SQLite's own VFS hides a lone byte, which it writes on some file systems.
        database.length().map(|length| *size = if length == 1 { 0 } else { length as i64 })
    }

    fn lock(database, level: c_int) {
        database.lock(Level::from_number(level))
    }

    fn unlock(database, level: c_int) {
        database.unlock(Level::from_number(level))
    }

    fn check_reserved_lock(database, is_reserved: *mut c_int) {
        database.is_reserved().map(|found| *is_reserved = found.into())
    }

    fn shm_map(database, number: c_int, size: c_int, may_grow: c_int, address: *mut *mut c_void) {
        *address = std::ptr::null_mut();
        let (region, code) = database.map_wal_index(number as usize, size as usize, may_grow != 0)?;
        *address = region.cast();
        Err(code)
    }

    fn shm_lock(database, first: c_int, count: c_int, flags: c_int) {
        let hold = match (flags & ffi::SHM_UNLOCK, flags & ffi::SHM_SHARED) {
            (0, 0) => Hold::Exclusive,
            (0, _) => Hold::Shared,
            _ => Hold::None,
        };
        busy_unless(database.lock_wal(hold, first as usize..(first + count) as usize)?)
    }

    fn fetch(database, offset: i64, size: c_int, address: *mut *mut c_void) {
        // With no address, SQLite reads the page in the usual way.
        *address = std::ptr::null_mut();
        database.fetch(offset as u64, size as usize).inspect(|at| *address = at.cast_mut().cast());
        Ok(())
    }

    fn unfetch(database, _offset: i64, address: *mut c_void) {
        database.unfetch(address.cast());
        Ok(())
    }

    fn shm_unmap(database, deletes: c_int) {
        database.close_wal_index(deletes != 0)
    }
}

unsafe extern "C" fn file_control(
    file: *mut File,
    operation: c_int,
    argument: *mut c_void,
) -> c_int {
    // SAFETY: see the module.
    unsafe { with(file, |database| control(host_of(file), database, operation, argument)) }
}

unsafe extern "C" fn close(file: *mut File) -> c_int {
    code_of(|| {
        // SAFETY: `open` made the box, and SQLite closes a file once.
        unsafe {
            host_of(file).is_calling();
            drop(Box::from_raw((*file.cast::<OurFile>()).database));
        }
        Ok(())
    })
}

unsafe extern "C" fn sector_size(_: *mut File) -> c_int {
    SECTOR_SIZE
}

unsafe extern "C" fn device_characteristics(file: *mut File) -> c_int {
    // SAFETY: see the module.
    let is_powersafe = unsafe { (*(*file.cast::<OurFile>()).database).controls.is_powersafe };
    if is_powersafe { ffi::IOCAP_POWERSAFE_OVERWRITE } else { 0 }
}

unsafe extern "C" fn shm_barrier(_: *mut File) {
    fence(Ordering::SeqCst);
}

static METHODS: IoMethods = IoMethods {
    version: 3,
    close,
    read,
    write,
    truncate,
    sync,
    file_size,
    lock,
    unlock,
    check_reserved_lock,
    file_control,
    sector_size,
    device_characteristics,
    shm_map,
    shm_lock,
    shm_barrier,
    shm_unmap,
    fetch,
    unfetch,
};
