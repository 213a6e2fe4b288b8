//! Model-checks the latch protocol with loom. The modules below are the crate's own source files,
//! compiled against loom's atomics. Loom fails a model in which two threads touch a page without
//! one happening before the other, unless both only read.
#![allow(dead_code, unused_imports, reason = "the models use only part of each source file")]
#![allow(unsafe_code, reason = "loom's cells lend out raw pointers")]
#![allow(clippy::modulo_one, reason = "a frame set has one near entry here")]

mod atomic;
mod crash;
#[path = "../../src/descriptor.rs"]
mod descriptor;
#[path = "../../src/dirty_map.rs"]
mod dirty_map;
#[path = "../../src/frame_set.rs"]
mod frame_set;
#[path = "../../src/ids.rs"]
mod ids;
#[path = "../../src/latch.rs"]
mod latch;
#[path = "../../src/limits.rs"]
mod limits;
#[path = "../../src/lock.rs"]
mod lock;
#[path = "../../src/slot.rs"]
mod slot;

mod deaths;
mod dirty_pages;
mod holds;
mod optimistic;
mod world;
