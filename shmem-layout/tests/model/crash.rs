//! Crash points that end a modelled backend by unwinding.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

#[path = "../../src/crash.rs"]
mod real;
pub use real::Point;

loom::thread_local! {
    static STEPS_LEFT: Cell<Option<u32>> = Cell::new(None);
}

struct Killed;

pub fn point(_: Point) {
    let count_down =
        |left: &Cell<Option<u32>>| left.replace(left.get().and_then(|n| n.checked_sub(1)));
    if STEPS_LEFT.with(count_down) == Some(0) {
        resume_unwind(Box::new(Killed));
    }
}

/// Runs `work` until it has passed `steps` crash points, and says whether that cut it short.
pub fn kill_after(steps: u32, work: impl FnOnce()) -> bool {
    STEPS_LEFT.with(|left| left.set(Some(steps)));
    let outcome = catch_unwind(AssertUnwindSafe(work));
    STEPS_LEFT.with(|left| left.set(None));
    outcome
        .map_err(|cause| cause.downcast::<Killed>().unwrap_or_else(|other| resume_unwind(other)))
        .is_err()
}
