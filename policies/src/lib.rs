//! The replacement policies of pagepool. The daemon and the simulator run this same code.
//!
//! A policy only chooses victims. It keeps its state in bytes that it is lent, with no heap and no
//! pointer, so the state can sit in shared memory. Each one implements [`Policy`], and
//! `CONTRIBUTING.md` in the repository has the steps to add another.
//!
//! This crate is an implementation detail of `pagepool` and has no stable interface of its own.
#![no_std]
#![forbid(unsafe_code)]

mod adaptive;
mod arc;
mod car;
mod clock;
mod directory;
mod ghosts;
mod heap;
mod index;
mod keep;
mod lirs;
mod lirs2;
mod list;
mod lru;
mod policy;
mod queues;
mod registry;
mod s3fifo;
mod stamps;
mod state;
mod two_queue;
mod yaclock;

pub use policy::{Frames, Hint, Notice, Policy};
pub use registry::Builtin;

/// Raise this with any change to a policy's state or to the order of the registry, since processes
/// of different builds may share a segment.
pub const STATE_VERSION: u16 = 3;
