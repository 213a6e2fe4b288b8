//! Crash points that end a modelled backend by unwinding.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

#[path = "../../src/crash.rs"]
mod real;
pub use real::Point;

loom::thread_local! {
    static STEPS_LEFT: Cell<Option<u32>> = Cell::new(None);
}

pub fn point(point: Point) {
    let count_down =
        |left: &Cell<Option<u32>>| left.replace(left.get().and_then(|n| n.checked_sub(1)));
    if STEPS_LEFT.with(count_down) == Some(0) {
        resume_unwind(Box::new(point));
    }
}

/// Runs `work` until it has passed `steps` crash points, and gives the one that cut it short.
pub fn kill_after<T>(steps: u32, work: impl FnOnce() -> T) -> Option<Point> {
    STEPS_LEFT.with(|left| left.set(Some(steps)));
    let outcome = catch_unwind(AssertUnwindSafe(work));
    STEPS_LEFT.with(|left| left.set(None));
    outcome.err().map(|cause| *cause.downcast().unwrap_or_else(|other| resume_unwind(other)))
}
