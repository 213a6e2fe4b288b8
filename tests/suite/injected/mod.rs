//! Deaths and failures at exact places, through the crash points and the file seam.

mod crash_points;
mod disks;
mod holders;
mod script;
mod torture;

use pagepool_engine::sys::faults::{Point, Trap};

use crate::harness::Signal;

fn trap(point: Point, pid: Option<u32>, signal: Signal) -> Option<Trap> {
    Some(Trap { point, pid, skip: 0, signal, persistent: false })
}
