//! The boundary: arguments are checked on the way in, errors and panics become a status on the way out.

use pagepool_engine::error::ErrorClass;
use std::cell::{Cell, RefCell};
use std::ffi::{CStr, CString, OsStr, c_char};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

/// The outcome of a call. Later releases may add failures.
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(C)]
#[allow(clippy::enum_variant_names, reason = "C has no namespaces")]
pub enum Status {
    PagepoolOk = 0,
    /// No daemon runs, it has stopped, or the handle was inherited through fork.
    PagepoolDisconnected = 1,
    /// There is no such relation or pool.
    PagepoolNotFound = 2,
    /// The block or the bytes are past the end.
    PagepoolOutOfRange = 3,
    /// A wait lasted lock_timeout.
    PagepoolTimeout = 4,
    /// A limit is reached, or every frame is pinned.
    PagepoolExhausted = 5,
    /// The call is wrong.
    PagepoolUsage = 6,
    /// A file could not be read, written or synced.
    PagepoolStorage = 7,
    /// This backend's loader failed.
    PagepoolLoader = 8,
    /// Anything else.
    PagepoolOther = 9,
}

thread_local! {
    static MESSAGE: RefCell<CString> = RefCell::default();
    static IS_COMMITTED: Cell<bool> = const { Cell::new(false) };
}

/// The message of this thread's last failure, valid until its next one.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_error() -> *const c_char {
    MESSAGE.try_with(|message| message.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

/// Whether this thread's last failure was that of pagepool_commit_durable() with a batch that is committed
/// all the same, and only not known to be on disk. After any other failure of a commit it is rolled back.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_error_is_not_durable() -> bool {
    IS_COMMITTED.get()
}

#[cold]
pub(crate) fn fail(status: Status, message: &str) -> Status {
    let message = CString::new(message.replace('\0', "\\0")).unwrap_or_default();
    IS_COMMITTED.set(false);
    // A thread that is exiting has nowhere to keep it.
    let _ = MESSAGE.try_with(|last| last.replace(message));
    status
}

impl From<pagepool::Error> for Status {
    #[cold]
    fn from(error: pagepool::Error) -> Self {
        let status = match ErrorClass::from(&error) {
            ErrorClass::Disconnected => Self::PagepoolDisconnected,
            ErrorClass::NotFound => Self::PagepoolNotFound,
            ErrorClass::OutOfRange => Self::PagepoolOutOfRange,
            ErrorClass::Timeout => Self::PagepoolTimeout,
            ErrorClass::Exhausted => Self::PagepoolExhausted,
            ErrorClass::Usage => Self::PagepoolUsage,
            ErrorClass::Storage | ErrorClass::NotDurable => Self::PagepoolStorage,
            ErrorClass::Loader => Self::PagepoolLoader,
            ErrorClass::Other => Self::PagepoolOther,
        };
        fail(status, &error.to_string());
        IS_COMMITTED.set(ErrorClass::from(&error) == ErrorClass::NotDurable);
        status
    }
}

/// Runs the body of a call.
#[inline(always)]
pub(crate) fn call(body: impl FnOnce() -> Result<(), Status>) -> Status {
    match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => Status::PagepoolOk,
        Ok(Err(status)) => status,
        Err(_) => fail(Status::PagepoolOther, "pagepool has a bug; standard error says where"),
    }
}

/// Ends a handle.
pub(crate) fn end<T>(handle: Option<Box<T>>) {
    call(|| {
        drop(handle);
        Ok(())
    });
}

/// A pointer that must not be null.
#[inline(always)]
pub(crate) fn given<T>(pointer: Option<T>) -> Result<T, Status> {
    pointer.ok_or_else(|| fail(Status::PagepoolUsage, "a pointer that is needed is null"))
}

/// Where a new handle goes. It is null until the call succeeds.
pub(crate) fn place_for<T>(
    place: Option<&mut MaybeUninit<*mut T>>,
) -> Result<impl FnOnce(T), Status> {
    let place = given(place)?.write(std::ptr::null_mut());
    Ok(|handle| *place = Box::into_raw(Box::new(handle)))
}

/// # Safety
///
/// `path` is null or a C string that outlives `'a`.
pub(crate) unsafe fn path<'a>(path: *const c_char) -> Option<&'a Path> {
    // SAFETY: the caller's promise.
    (!path.is_null())
        .then(|| Path::new(OsStr::from_bytes(unsafe { CStr::from_ptr(path) }.to_bytes())))
}

/// # Safety
///
/// As for [`path`].
pub(crate) unsafe fn name<'a>(name: *const c_char) -> Result<&'a str, Status> {
    // SAFETY: the caller's promise.
    given(unsafe { path(name) })?
        .to_str()
        .ok_or_else(|| fail(Status::PagepoolUsage, "a name is not UTF-8"))
}

/// A buffer, which may be null if it is empty.
pub(crate) fn buffer(start: *const u8, size: usize) -> Result<*mut [u8], Status> {
    if size > isize::MAX as usize {
        return Err(fail(Status::PagepoolUsage, "a size is larger than any buffer"));
    }
    let start = if size == 0 { std::ptr::dangling() } else { start };
    given(
        Some(std::ptr::slice_from_raw_parts_mut(start.cast_mut(), size)).filter(|it| !it.is_null()),
    )
}

#[test]
fn a_panic_becomes_a_status() {
    assert_eq!(call(|| panic!("on purpose")), Status::PagepoolOther);
    assert!(MESSAGE.with_borrow(|message| message.to_string_lossy().contains("bug")));
}
