//! Readers that hold nothing. They do race with writers, so the page is two atomics here, which a
//! committed change leaves equal.

use crate::atomic::Ordering::Relaxed;
use crate::descriptor::ClaimKind;
use crate::world::{FRAME, PAGE, World, explore};

fn change(world: &World, value: u32) -> bool {
    let latches = world.latches(1);
    latches.claim(FRAME, ClaimKind::Write).unwrap();
    world.halves.iter().for_each(|half| half.store(value, Relaxed));
    latches.release(FRAME, world.descriptor());
    true
}

fn copy(world: &World) -> bool {
    let mut seen = [0; 2];
    let load = || seen = world.halves.each_ref().map(|half| half.load(Relaxed));
    let is_valid = world.descriptor().read_optimistically(PAGE, load);
    assert!(!is_valid || seen[0] == seen[1], "a torn copy passed: {seen:?}");
    is_valid
}

#[test]
fn a_copy_that_overlaps_a_change_is_refused() {
    explore(2, &|_| true, &[&copy, &|world| change(world, 1) & change(world, 2)]);
}
