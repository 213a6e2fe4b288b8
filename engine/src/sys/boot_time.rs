//! A clock that all processes of the machine agree on, and that no change of the date moves.

use super::per_process::PerProcess;
use super::standard_streams::StreamsPlugged;
use nix::time::{ClockId, clock_gettime};
use std::time::Duration;

/// The nanoseconds that this process's time namespace adds to the clock.
fn offset() -> Option<i64> {
    let _plugged = StreamsPlugged::now();
    let offsets = std::fs::read_to_string("/proc/self/timens_offsets").ok()?;
    let line = offsets.lines().find_map(|line| line.strip_prefix("boottime"))?;
    let mut numbers = line.split_whitespace().flat_map(str::parse::<i64>);
    numbers.next()?.checked_mul(1_000_000_000)?.checked_add(numbers.next()?)
}

/// Nanoseconds since the machine started, its sleep included.
pub(crate) fn now() -> u64 {
    static OFFSET: PerProcess<i64> = PerProcess::new();
    let shown = clock_gettime(ClockId::CLOCK_BOOTTIME).map_or(Duration::ZERO, Duration::from);
    (shown.as_nanos() as u64).saturating_add_signed(-OFFSET.get_or_make(|_| offset().unwrap_or(0)))
}
