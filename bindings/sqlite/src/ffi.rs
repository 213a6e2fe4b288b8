//! The little of SQLite's stable C interface that a VFS needs. It is declared here so that the
//! library builds without SQLite's headers and loads into any version.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::sync::atomic::{AtomicPtr, Ordering};

pub const OK: c_int = 0;
pub const ERROR: c_int = 1;
pub const BUSY: c_int = 5;
pub const IOERR: c_int = 10;
pub const NOTFOUND: c_int = 12;
pub const FULL: c_int = 13;
pub const CANTOPEN: c_int = 14;
pub const WARNING: c_int = 28;
pub const OK_LOAD_PERMANENTLY: c_int = 1 << 8;
pub const IOERR_READ: c_int = IOERR | 1 << 8;
pub const IOERR_SHORT_READ: c_int = IOERR | 2 << 8;
pub const IOERR_WRITE: c_int = IOERR | 3 << 8;
pub const IOERR_FSYNC: c_int = IOERR | 4 << 8;
pub const IOERR_TRUNCATE: c_int = IOERR | 6 << 8;
pub const IOERR_FSTAT: c_int = IOERR | 7 << 8;
pub const IOERR_LOCK: c_int = IOERR | 15 << 8;
pub const IOERR_SHMOPEN: c_int = IOERR | 18 << 8;
pub const IOERR_SHMMAP: c_int = IOERR | 21 << 8;

pub const OPEN_READONLY: c_int = 1;
pub const OPEN_READWRITE: c_int = 2;
pub const OPEN_CREATE: c_int = 4;
pub const OPEN_MAIN_DB: c_int = 0x100;

pub const SHM_UNLOCK: c_int = 1;
pub const SHM_SHARED: c_int = 4;
pub const IOCAP_POWERSAFE_OVERWRITE: c_int = 0x1000;
pub const FCNTL_PERSIST_WAL: c_int = 10;
pub const FCNTL_VFSNAME: c_int = 12;
pub const FCNTL_HAS_MOVED: c_int = 20;

/// `sqlite3_file`.
#[repr(C)]
pub struct File {
    pub methods: *const IoMethods,
}

/// `sqlite3_io_methods`, version 2.
#[repr(C)]
pub struct IoMethods {
    pub version: c_int,
    pub close: unsafe extern "C" fn(*mut File) -> c_int,
    pub read: unsafe extern "C" fn(*mut File, *mut u8, c_int, i64) -> c_int,
    pub write: unsafe extern "C" fn(*mut File, *const u8, c_int, i64) -> c_int,
    pub truncate: unsafe extern "C" fn(*mut File, i64) -> c_int,
    pub sync: unsafe extern "C" fn(*mut File, c_int) -> c_int,
    pub file_size: unsafe extern "C" fn(*mut File, *mut i64) -> c_int,
    pub lock: unsafe extern "C" fn(*mut File, c_int) -> c_int,
    pub unlock: unsafe extern "C" fn(*mut File, c_int) -> c_int,
    pub check_reserved_lock: unsafe extern "C" fn(*mut File, *mut c_int) -> c_int,
    pub file_control: unsafe extern "C" fn(*mut File, c_int, *mut c_void) -> c_int,
    pub sector_size: unsafe extern "C" fn(*mut File) -> c_int,
    pub device_characteristics: unsafe extern "C" fn(*mut File) -> c_int,
    pub shm_map: unsafe extern "C" fn(*mut File, c_int, c_int, c_int, *mut *mut c_void) -> c_int,
    pub shm_lock: unsafe extern "C" fn(*mut File, c_int, c_int, c_int) -> c_int,
    pub shm_barrier: unsafe extern "C" fn(*mut File),
    pub shm_unmap: unsafe extern "C" fn(*mut File, c_int) -> c_int,
}

/// `sqlite3_vfs`, version 3.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Vfs {
    pub version: c_int,
    pub file_size: c_int,
    pub max_path: c_int,
    pub next: *mut Vfs,
    pub name: *const c_char,
    pub app_data: *mut c_void,
    pub open: unsafe extern "C" fn(*mut Vfs, *const c_char, *mut File, c_int, *mut c_int) -> c_int,
    /// From `xDelete` to `xNextSystemCall`.
    pub other_methods: [*const c_void; 15],
}

/// The host's `sqlite3_api_routines`: a table of functions that only ever grows at its end.
static API: AtomicPtr<*const c_void> = AtomicPtr::new(std::ptr::null_mut());

/// # Safety
///
/// `api` is the table that SQLite gave to the entry point.
pub unsafe fn set_api(api: *mut *const c_void) {
    API.store(api, Ordering::Release);
}

macro_rules! routines {
    ($($index:literal $name:ident: $type:ty;)*) => {$(
        pub fn $name() -> $type {
            let api = API.load(Ordering::Acquire);
            assert!(!api.is_null());
            // SAFETY: since SQLite 3.7.17 the table has a function of this type in this place.
            unsafe { api.add($index).cast::<$type>().read() }
        }
    )*};
}

routines! {
    69 mprintf: unsafe extern "C" fn(*const c_char, ...) -> *mut c_char;
    141 vfs_find: unsafe extern "C" fn(*const c_char) -> *mut Vfs;
    142 vfs_register: unsafe extern "C" fn(*mut Vfs, c_int) -> c_int;
    167 log_printf: unsafe extern "C" fn(c_int, *const c_char, ...);
    187 uri_boolean: unsafe extern "C" fn(*const c_char, *const c_char, c_int) -> c_int;
    189 uri_parameter: unsafe extern "C" fn(*const c_char, *const c_char) -> *const c_char;
}

/// Writes to SQLite's error log.
pub fn log(code: c_int, message: &str) {
    let message = CString::new(message).unwrap_or_default();
    // SAFETY: the format takes one string.
    unsafe { log_printf()(code, c"pagepool: %s".as_ptr(), message.as_ptr()) }
}

/// A copy of `text` that SQLite will free.
pub fn allocated(text: &CStr) -> *mut c_char {
    // SAFETY: the format takes one string.
    unsafe { mprintf()(c"%s".as_ptr(), text.as_ptr()) }
}
