//! The `ctl` and `pagepool` commands.
//!
//! They live in a library so that other packages can build the same binaries.

mod args;
mod backends;
mod bench;
mod command;
mod ctl;
mod demo;
mod output;
mod policies;
mod random;
mod relation;
mod replay;
mod sim;
mod torture;
mod trace;

use std::process::ExitCode;

/// Runs `ctl` with this process's arguments.
pub fn ctl_main() -> ExitCode {
    ctl::main()
}

/// Runs `pagepool` with this process's arguments.
pub fn pagepool_main() -> ExitCode {
    command::main()
}

/// The parser of `pagepool replay`, for fuzz targets. Not a stable interface.
#[doc(hidden)]
pub use replay::parse as test_case;

/// The trace reader of `pagepool sim`, for fuzz targets. Not a stable interface.
#[doc(hidden)]
pub use trace::{Options as TraceOptions, read as read_trace};
