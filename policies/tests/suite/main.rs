//! Tests of the policies on their own, with no segment.

mod models;
mod pool;
