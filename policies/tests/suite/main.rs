//! Tests of the policies on their own, with no segment.

mod conformance;
mod models;
mod pool;
