//! Tests of the policies on their own, with no segment.

mod adaptive;
mod conformance;
mod models;
mod pool;
