//! Bulk work leaves the rest of the pool alone.

use std::collections::BTreeSet;

use pagepool::Strategy;

use crate::harness::{Sandbox, evicting_policies, random_bytes};
use crate::pools::{stats, touch};

const PAGE: usize = 8192;

/// How many of a hot set of half the pool are loaded again after `work`, in a full pool.
fn hot_pages_lost(flags: &str, work: impl FnOnce(&Sandbox)) -> u64 {
    let sandbox = Sandbox::running(&format!("-B 256 -c buffer_pool_algorithm=clock {flags}"));
    let pages = sandbox.relation("pages", 256);
    touch(&pages, (0..256).chain(0..128).chain(0..128));
    sandbox.write("data/large", random_bytes(1, 2560 * PAGE + 5));
    work(&sandbox);
    let before = sandbox.pool().reads;
    touch(&pages, 0..128);
    sandbox.assert_sound();
    sandbox.pool().reads - before
}

#[test]
fn a_scan_of_ten_times_the_pool_spares_the_hot_set() {
    let get = |sandbox: &Sandbox| {
        assert!(sandbox.pagepool("get large").succeeds().stdout == sandbox.read("data/large"))
    };
    assert!(hot_pages_lost("", get) <= 6);
    let through_recycle = |sandbox: &Sandbox| {
        get(sandbox);
        assert_eq!(stats(&sandbox.connect(), "recycle").reads, 2561);
    };
    assert!(hot_pages_lost("-c recycle_pool_buffers=256kB", through_recycle) <= 6);
    assert_eq!(
        hot_pages_lost("", |sandbox| touch(&sandbox.connect().open("large").unwrap(), 0..2560)),
        128
    );
}

#[test]
fn a_large_put_and_a_vacuum_spare_it_too() {
    let put = |sandbox: &Sandbox| {
        sandbox.pagepool("put copy --sync").input(sandbox.read("data/large")).succeeds();
        assert!(sandbox.read("data/copy") == sandbox.read("data/large"));
    };
    assert!(hot_pages_lost("", put) <= 6);
    let vacuum = |sandbox: &Sandbox| {
        let large = sandbox.connect().open("large").unwrap().with_strategy(Strategy::Vacuum);
        (0..2560)
            .for_each(|block| large.cleanup(block).unwrap().update(|page| page[0] = 1).unwrap());
    };
    assert!(hot_pages_lost("", vacuum) <= 6);
}

#[test]
fn a_scan_with_read_ahead_uses_only_its_ring() {
    let read_calls = || {
        let counts = std::fs::read_to_string("/proc/thread-self/io").ok()?;
        counts.lines().find_map(|line| line.strip_prefix("syscr: ")?.parse::<u64>().ok())
    };
    for policy in evicting_policies() {
        let sandbox = Sandbox::running(&format!("-B 128 -c buffer_pool_algorithm={policy}"));
        let bytes = random_bytes(2, 1280 * PAGE);
        sandbox.write("data/large", &bytes);
        let large = sandbox.connect().open("large").unwrap();
        let (mut frames, before) = (BTreeSet::new(), read_calls());
        for (page, expected) in large.scan(..).unwrap().zip(bytes.chunks(PAGE)) {
            let (_, page) = page.unwrap();
            assert!(*page == *expected);
            frames.insert(page.frame());
        }
        let pool = sandbox.pool();
        assert_eq!(
            (frames.len(), pool.free, pool.reads, pool.hits),
            (16, 112, 1280, 0),
            "{policy}"
        );
        // Not every kernel counts them.
        assert!(read_calls().zip(before).is_none_or(|(after, before)| after - before < 100));
    }
}

#[test]
fn a_scan_of_a_small_relation_stays_resident_and_one_frame_is_enough() {
    let sandbox = Sandbox::running("-B 64");
    let small = sandbox.relation("small", 16);
    let blocks = |relation: &pagepool::Relation| {
        Vec::from_iter(relation.scan(3..=99).unwrap().map(|page| page.unwrap().0))
    };
    assert_eq!([blocks(&small), blocks(&small)], [Vec::from_iter(3..16), Vec::from_iter(3..16)]);
    assert_eq!((sandbox.pool().reads, sandbox.pool().hits), (13, 13));

    let other = sandbox.relation("other", 63);
    let _pins = Vec::from_iter((0..63).map(|block| other.pin(block).unwrap()));
    assert_eq!(blocks(&sandbox.relation("large", 100)).len(), 97);
}
