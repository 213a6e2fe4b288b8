//! SQLite's result codes, as errors.

use crate::{ffi, host};
use std::ffi::c_int;
use std::fmt::Display;

pub type Result<T> = std::result::Result<T, c_int>;

pub trait OrCode<T> {
    /// A VFS can return only a number, so the cause goes to SQLite's log.
    fn or_code(self, code: c_int) -> Result<T>;
}

impl<T, E: Display> OrCode<T> for std::result::Result<T, E> {
    fn or_code(self, code: c_int) -> Result<T> {
        self.map_err(|error| {
            host::log(code, &error.to_string());
            code
        })
    }
}

pub fn busy_unless(is_granted: bool) -> Result<()> {
    if is_granted { Ok(()) } else { Err(ffi::BUSY) }
}
