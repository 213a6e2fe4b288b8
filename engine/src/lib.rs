//! The buffer manager behind the crate `pagepool`, which is the one to depend on. This crate has no
//! stable interface, except for the types that `pagepool` re-exports.
//!
//! The modules are layers, listed below from the lowest to the highest. A layer imports only lower
//! ones, and `tests/layers.rs` checks that. Each layer is made of parts that own their state and hold
//! the parts that they use, so a part's fields say all that its code can touch.

// Errors.
pub mod error;

// System calls.
#[allow(unsafe_code)]
pub mod sys;

// A mapped segment, its data directory and its control socket.
pub mod cluster;

// A backend's slot, and how it waits, locks, holds and claims.
pub mod slots;

// Who is making a missing value or run, and how the others wait.
pub mod loads;

// Files.
pub mod storage;

// Free lists and policies.
pub mod pools;

// Hits, misses, guards and batches.
pub mod pages;

// Opening, resizing, syncing and removing relations.
pub mod relations;

// Relations whose pages a callback makes.
pub mod loaders;

// Values by key, in the pages of a relation with no file.
pub mod cache;

// All of these, for one backend.
pub mod session;

// Sessions that the threads of a process share.
pub mod lending;
