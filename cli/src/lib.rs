//! The `ctl` and `pagepool` commands.
//!
//! They live in a library so that other packages can build the same binaries.

mod command;
mod ctl;
mod demo;
mod help;
mod observe;
mod policies;
mod relation;
mod replay;
mod sim;

use pagepool_engine::sys::standard_streams::open_closed_streams;
use std::ffi::OsString;
use std::process::ExitCode;

/// Runs `ctl` with this process's arguments.
pub fn ctl_main() -> ExitCode {
    ctl::main(std::env::args_os().collect())
}

/// Runs `pagepool` with this process's arguments.
pub fn pagepool_main() -> ExitCode {
    command::main(std::env::args_os().collect())
}

/// Runs the command that `arguments` begin with, inside another program, which runs `pagepool` when
/// it is started as `launcher`. For the Python package; not a stable interface.
#[doc(hidden)]
pub fn embedded_main(arguments: Vec<OsString>, launcher: Vec<OsString>) -> ExitCode {
    // Rust's runtime does this for the two binaries.
    if open_closed_streams().is_err() {
        return ExitCode::FAILURE;
    }
    pagepool_cli_support::backends::LAUNCHER.get_or_init(|| launcher);
    if arguments.first().is_some_and(|name| name == "ctl") {
        ctl::main(arguments)
    } else {
        command::main(arguments)
    }
}

/// The parser of `pagepool replay`, for fuzz targets. Not a stable interface.
#[doc(hidden)]
pub use replay::parse as test_case;
