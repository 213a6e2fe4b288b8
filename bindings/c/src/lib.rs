//! pagepool for C. `include/pagepool.h` is made from this crate, and its first lines are the
//! contract that every function here relies on.
#![allow(unsafe_code, reason = "every function is called from C")]
#![allow(clippy::missing_safety_doc, reason = "the header states one contract for all")]

mod backend;
mod batch;
mod cache;
mod form;
mod page;
mod relation;
mod status;
mod stream;
