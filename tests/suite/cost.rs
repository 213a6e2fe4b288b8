//! A hit and a miss allocate nothing, and a hit makes no system call.

use std::hint::black_box;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use pagepool::{Backend, Relation};

use crate::harness::*;

const FRAMES: u32 = 8;
const PAGES: u32 = 64;
/// Enough hits to fill any log of accesses many times.
const HIT_ROUNDS: u32 = 20_000;

/// A daemon whose children leave the pool alone, so that a test's counts are exact.
fn quiet_pool(policy: &str) -> Sandbox {
    let flags =
        format!("-B {FRAMES} -c trickle_write_batch_size=0 -c buffer_pool_algorithm={policy}");
    let sandbox = Sandbox::running(&flags);
    sandbox.relation("pages", PAGES);
    sandbox
}

fn read(pages: &Relation, block: u32) {
    black_box(pages.read(block).unwrap()[0]);
}

fn write(backend: &Backend, pages: &Relation, block: u32) {
    let mut batch = backend.batch().unwrap();
    batch.write_range(pages, block, 0..1).unwrap()[0] ^= 1;
    batch.commit().unwrap();
}

/// Uses resident pages in every way.
fn hit(backend: &Backend, pages: &Relation) {
    for block in (0..FRAMES).cycle().take(HIT_ROUNDS as usize) {
        read(pages, block);
        black_box(pages.pin(block).unwrap().share().unwrap()[0]);
        black_box(pages.try_read(block).unwrap().unwrap()[0]);
        pages.read_at(u64::from(block) * 8192, &mut [0; 8]).unwrap();
        pages.exclusive(block).unwrap().update(|page| page[0] ^= 1).unwrap();
        drop(pages.cleanup(block).unwrap());
        write(backend, pages, block);
        backend.batch().unwrap().write(pages, block).unwrap()[0] ^= 1;
    }
}

#[test]
fn the_counter_sees_an_allocation() {
    assert_eq!(allocations_in(|| drop(black_box(Box::new(1)))), 1);
}

#[test]
fn a_hit_allocates_nothing() {
    for policy in evicting_policies() {
        let sandbox = quiet_pool(policy);
        let backend = sandbox.connect();
        let pages = backend.open("pages").unwrap();
        (0..FRAMES).for_each(|block| read(&pages, block));
        assert_eq!(allocations_in(|| hit(&backend, &pages)), 0, "{policy}");
        assert_eq!(sandbox.pool().reads, u64::from(FRAMES));
    }
}

#[test]
fn a_miss_allocates_nothing_with_a_free_frame_or_a_clean_victim() {
    for policy in evicting_policies() {
        let sandbox = quiet_pool(policy);
        let pages = sandbox.connect().open("pages").unwrap();
        assert_eq!(
            allocations_in(|| (0..PAGES).for_each(|block| read(&pages, block))),
            0,
            "{policy}"
        );
        let pool = sandbox.pool();
        assert_eq!((pool.evictions, pool.dirty_evictions), (u64::from(PAGES - FRAMES), 0));
    }
}

#[test]
fn a_miss_allocates_nothing_with_a_dirty_victim() {
    for policy in evicting_policies() {
        let sandbox = quiet_pool(policy);
        let backend = sandbox.connect();
        let pages = backend.open("pages").unwrap();
        let write_all = || (0..PAGES).for_each(|block| write(&backend, &pages, block));
        assert_eq!(allocations_in(write_all), 0, "{policy}");
        assert_eq!(sandbox.pool().dirty_evictions, u64::from(PAGES - FRAMES));
    }
}

#[test]
fn a_miss_allocates_nothing_when_the_victim_is_of_a_file_not_yet_opened() {
    let sandbox = quiet_pool("yaclock");
    sandbox.relation("other", 0).write_at(0, &[1; FRAMES as usize * 8192]).unwrap();
    let pages = sandbox.connect().open("pages").unwrap();
    assert_eq!(allocations_in(|| (0..PAGES).for_each(|block| read(&pages, block))), 0);
    assert_eq!(sandbox.pool().dirty_evictions, u64::from(FRAMES));
}

/// How a process ends that may make no system call while it hits, and then reads `last_block`.
fn hit_without_system_calls(sandbox: &Sandbox, last_block: u32) -> ExitStatus {
    let mut child = sandbox.child(|parent| {
        let last_block = parent.receive();
        let backend = parent.connect();
        let pages = backend.open("pages").unwrap();
        (0..FRAMES).for_each(|block| read(&pages, block));
        forbid_system_calls();
        hit(&backend, &pages);
        read(&pages, last_block);
        exit_now(0);
    });
    child.send(last_block);
    child.wait()
}

#[test]
fn a_hit_makes_no_system_call() {
    for policy in evicting_policies() {
        let status = hit_without_system_calls(&quiet_pool(policy), 0);
        assert!(status.success(), "{policy}: {status}");
    }
}

#[test]
fn the_filter_catches_the_system_call_of_a_miss() {
    let status = hit_without_system_calls(&quiet_pool("yaclock"), FRAMES);
    assert_eq!(status.signal(), Some(libc::SIGSYS));
}
