//! The copy of SQLite that has called us. A process may have several, each with its own allocator, its
//! own `unix` VFS and its own idea of how large a file object is.

use crate::ffi::{self, File, Vfs};
use std::cell::Cell;
use std::ffi::{CStr, CString, c_char, c_int, c_void};

/// A name that SQLite opens ends with two zeros.
const NULL_DEVICE: &[u8] = b"/dev/null\0\0";

#[derive(Clone, Copy)]
pub struct Host {
    /// `sqlite3_api_routines`: a table of functions that only ever grows at its end.
    api: *const *const c_void,
    pub unix: *mut Vfs,
}

thread_local! {
    static CALLER: Cell<Option<Host>> = const { Cell::new(None) };
}

macro_rules! routines {
    ($($index:literal $name:ident: $type:ty;)*) => {$(
        pub fn $name(self) -> $type {
            // SAFETY: since SQLite 3.7.17 the table has a function of this type in this place.
            unsafe { self.api.add($index).cast::<$type>().read() }
        }
    )*};
}

impl Host {
    /// # Safety
    ///
    /// `api` is the table that SQLite gave to the entry point.
    pub unsafe fn new(api: *const *const c_void) -> Self {
        let host = Self { api, unix: std::ptr::null_mut() };
        // SAFETY: the name is a C string.
        Self { unix: unsafe { host.vfs_find()(c"unix".as_ptr()) }, ..host }
    }

    routines! {
        69 mprintf: unsafe extern "C" fn(*const c_char, ...) -> *mut c_char;
        141 vfs_find: unsafe extern "C" fn(*const c_char) -> *mut Vfs;
        142 vfs_register: unsafe extern "C" fn(*mut Vfs, c_int) -> c_int;
        167 log_printf: unsafe extern "C" fn(c_int, *const c_char, ...);
        187 uri_boolean: unsafe extern "C" fn(*const c_char, *const c_char, c_int) -> c_int;
        189 uri_parameter: unsafe extern "C" fn(*const c_char, *const c_char) -> *const c_char;
    }

    /// Has [`log`] write to this copy, until another calls on this thread.
    pub fn is_calling(self) {
        CALLER.set(Some(self));
    }

    /// A copy of `text` that SQLite will free.
    pub fn allocated(self, text: &CStr) -> *mut c_char {
        // SAFETY: the format takes one string.
        unsafe { self.mprintf()(c"%s".as_ptr(), text.as_ptr()) }
    }

    /// Runs file controls on a file of the `unix` VFS, for answers that rest on SQLite's own settings.
    ///
    /// # Safety
    ///
    /// Each argument is what its operation takes.
    pub unsafe fn ask_unix(self, controls: &[(c_int, *mut c_void)]) -> c_int {
        // SAFETY: the caller's promise, and the room is as large as the VFS asks for. Not the database,
        // since closing that would drop this process's POSIX locks on it.
        unsafe {
            let mut room = vec![0u64; ((*self.unix).file_size as usize).div_ceil(8)];
            let (file, flags) =
                (room.as_mut_ptr().cast::<File>(), ffi::OPEN_READONLY | ffi::OPEN_SUBJOURNAL);
            let opened = ((*self.unix).open)(
                self.unix,
                NULL_DEVICE.as_ptr().cast(),
                file,
                flags,
                std::ptr::null_mut(),
            );
            let Some(methods) = (*file).methods.as_ref() else { return opened };
            let mut codes = controls
                .iter()
                .map(|&(operation, argument)| (methods.file_control)(file, operation, argument));
            let code = codes.find(|&code| code != ffi::OK).unwrap_or(ffi::OK);
            (methods.close)(file);
            code
        }
    }
}

/// Writes to the caller's error log.
pub fn log(code: c_int, message: &str) {
    log_verbatim(code, &format!("pagepool: {message}"));
}

/// The same for a message that SQLite's own VFS has too.
pub fn log_verbatim(code: c_int, message: &str) {
    let message = CString::new(message).unwrap_or_default();
    if let Some(host) = CALLER.get() {
        // SAFETY: the format takes one string.
        unsafe { host.log_printf()(code, c"%s".as_ptr(), message.as_ptr()) }
    }
}
