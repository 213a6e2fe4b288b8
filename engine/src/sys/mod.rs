//! The system calls and lifetimes that need `unsafe`, each behind a safe type.

pub(crate) mod aio;
pub(crate) mod boot_time;
pub mod faults;
pub mod file_lock;
pub mod fork;
pub(crate) mod futex;
pub mod gentle_file;
pub mod identity;
pub mod mapping;
pub(crate) mod passing;
pub mod per_process;
pub(crate) mod prefetch;
pub mod shared_words;
pub(crate) mod slot_view;
pub(crate) mod space;
pub mod standard_streams;
pub(crate) mod system_v;
pub(crate) mod threads;
pub mod transfer;
pub(crate) mod write_out;
