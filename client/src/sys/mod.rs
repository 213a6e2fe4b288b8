//! The system calls and lifetimes that need `unsafe`, each behind a safe type.

pub(crate) mod file_lock;
pub(crate) mod fork;
pub(crate) mod futex;
pub(crate) mod identity;
pub(crate) mod mapping;
pub(crate) mod owned_slot;
pub(crate) mod prefetch;
pub(crate) mod shared_words;
pub(crate) mod standard_streams;
pub(crate) mod system_v;
pub(crate) mod transfer;
pub(crate) mod write_out;
