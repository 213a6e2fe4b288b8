//! Tests of the policies on their own, with no segment.

mod adaptive;
mod cases;
mod conformance;
mod exact;
mod lockstep;
mod models;
mod pool;
mod workload;
