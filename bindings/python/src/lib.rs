//! The native half of the Python package `pagepool`. The stubs in `python/pagepool` describe it.

mod backend;
#[allow(unsafe_code)]
mod batch;
#[allow(unsafe_code)]
mod buffer;
mod cache;
#[allow(unsafe_code)]
mod calls;
mod commands;
mod connection;
#[allow(unsafe_code)]
mod daemon;
mod errors;
#[allow(unsafe_code)]
mod page;
mod relation;
mod sharing;
mod stream;
mod task;

// Some of its locks are safe across a fork only because they are taken with the GIL held.
#[pyo3::pymodule(name = "_native", gil_used = true)]
mod native {
    #[pymodule_export]
    use crate::{
        backend::{Backend, connect, connect_sharing},
        batch::Batch,
        cache::{CacheCore, CacheLoad, OthersLoad, check_name, has_setting, make_pool, parse_size},
        commands::{be_starter, run_command},
        daemon::Daemon,
        relation::Relation,
    };

    #[pymodule_export]
    #[allow(non_upper_case_globals)]
    const __version__: &str = env!("CARGO_PKG_VERSION");
}
