//! The file controls, which answer as those of SQLite's own VFS do.

use crate::database::Database;
use crate::failure::Result;
use crate::ffi;
use crate::host::Host;
use std::ffi::{CStr, c_int, c_void};

pub const VFS_NAME: &CStr = c"pagepool";

/// A negative number asks for the setting.
fn switch(setting: &mut bool, number: &mut c_int) {
    if *number < 0 { *number = (*setting).into() } else { *setting = *number != 0 }
}

/// # Safety
///
/// `argument` is what SQLite's documentation says that `operation` takes.
pub unsafe fn control(
    host: Host,
    database: &mut Database,
    operation: c_int,
    argument: *mut c_void,
) -> Result<()> {
    let (number, size) = (argument.cast::<c_int>(), argument.cast::<i64>());
    // SAFETY: the caller's promise.
    unsafe {
        match operation {
            ffi::FCNTL_LOCKSTATE => *number = database.level as c_int,
            ffi::FCNTL_LAST_ERRNO => *number = database.controls.last_errno,
            ffi::FCNTL_SIZE_HINT => database.expect_length((*size).try_into().unwrap_or(0))?,
            ffi::FCNTL_CHUNK_SIZE => {
                database.controls.chunk_size = (*number).try_into().unwrap_or(0)
            }
            ffi::FCNTL_PERSIST_WAL => switch(&mut database.controls.keeps_wal, &mut *number),
            ffi::FCNTL_POWERSAFE_OVERWRITE => {
                switch(&mut database.controls.is_powersafe, &mut *number)
            }
            ffi::FCNTL_VFSNAME => *argument.cast() = host.allocated(VFS_NAME),
            ffi::FCNTL_TEMPFILENAME => return Err(host.ask_unix(&[(operation, argument)])),
            ffi::FCNTL_MMAP_SIZE => {
                let may_change = !database.has_fetched_pages();
                let limit = &mut database.controls.mmap_limit;
                let wanted = std::mem::replace(&mut *size, *limit);
                if wanted >= 0 && wanted != *limit && may_change {
                    *limit = granted_mmap_limit(host, wanted);
                }
            }
            ffi::FCNTL_HAS_MOVED => *number = database.has_moved().into(),
            ffi::FCNTL_EXTERNAL_READER => *number = database.has_other_readers()?.into(),
            ffi::FCNTL_SYNC | ffi::FCNTL_COMMIT_PHASETWO | ffi::FCNTL_CKPT_DONE => {
                database.end_change();
                return Err(ffi::NOTFOUND);
            }
            _ => return Err(ffi::NOTFOUND),
        }
    }
    Ok(())
}

/// The limit that SQLite's own VFS would grant.
fn granted_mmap_limit(host: Host, mut wanted: i64) -> i64 {
    let mut granted: i64 = -1;
    let controls =
        [&raw mut wanted, &raw mut granted].map(|size| (ffi::FCNTL_MMAP_SIZE, size.cast()));
    // SAFETY: this control takes the address of a 64-bit size.
    unsafe { host.ask_unix(&controls) };
    granted.max(0)
}
