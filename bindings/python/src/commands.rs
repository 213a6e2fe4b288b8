//! `ctl` and `pagepool`, as the wheel's scripts.

use pyo3::prelude::*;
use std::ffi::OsString;
use std::process::ExitCode;

/// Runs the command that `arguments` begin with, and gives its exit code. `launcher` runs `pagepool`.
#[pyfunction]
pub fn run_command(arguments: Vec<OsString>, launcher: Vec<OsString>) -> u8 {
    let code = pagepool_cli::embedded_main(arguments, launcher);
    (0..=u8::MAX).find(|&number| ExitCode::from(number) == code).unwrap_or(1)
}

/// Starts the daemon that `connect(start=...)` asks for on standard input.
#[pyfunction]
pub fn be_starter() -> bool {
    pagepool_server::be_starter()
}
