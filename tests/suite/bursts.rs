//! Lists of blocks: `prefetch_blocks`, streams, and write-back of scattered pages.

use std::cell::Cell;

use pagepool::{Error, Relation};
use pagepool_engine::sys::faults::{Fault, Operation};

use crate::harness::*;

const PAGE: usize = 8192;
const PAGES: u32 = 1000;
/// The last page is partial.
const LENGTH: usize = PAGES as usize * PAGE - 100;

fn in_both_ways(test: impl Fn(&Sandbox, &Relation, &[u8])) {
    for direct_io in ["off", "on"] {
        let sandbox = Sandbox::running(&format!("-B 2048 -c direct_io={direct_io} {NO_WRITER}"));
        let mut bytes = random_bytes(1, LENGTH);
        sandbox.write("data/pages", &bytes);
        bytes.resize(PAGES as usize * PAGE, 0);
        test(&sandbox, &sandbox.connect().open("pages").unwrap(), &bytes);
        sandbox.assert_sound();
    }
}

/// In no order, with neighbours, repeats and the last page.
fn scattered() -> Vec<u32> {
    let mut random = fastrand::Rng::with_seed(2);
    (0..700).map(|_| random.u32(..PAGES)).chain([PAGES - 1, 5, 5]).collect()
}

fn distinct(blocks: &[u32]) -> u64 {
    std::collections::BTreeSet::from_iter(blocks).len() as u64
}

#[track_caller]
fn assert_is_page(found: &[u8], bytes: &[u8], block: u32) {
    assert_same_bytes(found, &bytes[block as usize * PAGE..][..PAGE], "the page");
}

#[test]
fn a_list_is_loaded_once_and_is_then_resident() {
    in_both_ways(|sandbox, pages, bytes| {
        let blocks = scattered();
        let with_strays = blocks.iter().copied().chain([PAGES, u32::MAX]);
        assert_eq!(u64::from(pages.prefetch_blocks(with_strays).unwrap()), distinct(&blocks));
        assert_eq!(pages.prefetch_blocks(blocks.clone()).unwrap(), 0);
        blocks.iter().for_each(|&block| assert_is_page(&pages.read(block).unwrap(), bytes, block));
        assert_eq!(sandbox.pool().reads, distinct(&blocks));
    });
}

#[test]
fn a_stream_keeps_its_order_and_counts_each_access_once() {
    in_both_ways(|sandbox, pages, bytes| {
        let shared = pagepool::connect_shared(sandbox.data_dir()).unwrap().open("pages").unwrap();
        let blocks = scattered();
        for (round, is_shared) in [(1, false), (2, true)] {
            let mut seen = Vec::new();
            let mut check = |block, page: &[u8]| {
                assert_is_page(page, bytes, block);
                seen.push(block);
            };
            if is_shared {
                shared.stream(blocks.clone()).flatten().for_each(|(at, page)| check(at, &page));
            } else {
                pages.stream(blocks.clone()).flatten().for_each(|(at, page)| check(at, &page));
            }
            assert_eq!(seen, blocks);
            let (pool, reads) = (sandbox.pool(), distinct(&blocks));
            assert_eq!(
                (pool.reads, pool.hits),
                (round * reads, round * (blocks.len() as u64 - reads))
            );
            pages.evict_all().unwrap();
        }
    });
}

#[test]
fn a_stream_looks_ahead_only_at_a_miss_and_holds_nothing_between_pages() {
    in_both_ways(|sandbox, pages, _| {
        let taken = Cell::new(0);
        drop(pages.read(0).unwrap());
        let mut stream = pages.stream((0..).step_by(2).inspect(|_| taken.set(taken.get() + 1)));
        drop(stream.next());
        assert_eq!(taken.get(), 1);
        drop(stream.next());
        assert!(taken.get() > 32 && sandbox.pool().reads == taken.get());
        assert_eq!(sandbox.connect().open("pages").unwrap().evict_all().unwrap(), 0);
        assert_eq!(stream.next().unwrap().unwrap().0, 4);
    });
}

#[test]
fn an_error_in_a_stream_belongs_to_its_block() {
    in_both_ways(|_, pages, _| {
        let outcomes = Vec::from_iter(pages.stream([7, PAGES, 3]).map(|page| page.map(|it| it.0)));
        assert!(matches!(outcomes[..], [Ok(7), Err(Error::BlockOutOfRange { .. }), Ok(3)]));
    });
}

#[test]
fn a_list_that_is_longer_than_the_pool_is_cut_short() {
    let sandbox = Sandbox::running("-B 16 -c direct_io=on");
    let pages = sandbox.relation("pages", 100);
    assert_eq!(pages.prefetch_blocks((0..100).cycle().step_by(3)).unwrap(), 16);
    assert_eq!(pages.stream((0..100).rev()).flatten().count(), 100);
}

#[test]
fn a_checkpoint_writes_scattered_pages_to_their_places() {
    in_both_ways(|sandbox, pages, bytes| {
        let (mut bytes, blocks) = (bytes[..LENGTH].to_vec(), scattered());
        for &block in &blocks {
            bytes[block as usize * PAGE] = block as u8;
            pages.write_at(u64::from(block) * PAGE as u64, &[block as u8]).unwrap();
        }
        pages.sync().unwrap();
        assert_eq!((sandbox.pool().dirty, sandbox.pool().writes), (0, distinct(&blocks)));
        assert_same_bytes(&sandbox.read("data/pages"), &bytes, "the file");
    });
}

#[test]
fn each_request_of_a_burst_is_settled_by_its_own_result() {
    let (sandbox, plan) = Sandbox::with_plan(&format!("-B 256 -c direct_io=on {NO_WRITER}"));
    drop(sandbox.relation("pages", 20));
    let mut child = sandbox.child(|parent| {
        let pages = parent.connect().open("pages").unwrap();
        let blocks = || (0..20).step_by(2);
        parent.receive::<()>();
        assert_fails!(pages.prefetch_blocks(blocks()), Error::Io { .. });
        assert_eq!(pages.prefetch_blocks(blocks()).unwrap(), 1);
        blocks().for_each(|block| pages.write_at(u64::from(block) * PAGE as u64, b"x").unwrap());
        parent.pause("dirty");
        assert_fails!(pages.sync(), Error::Io { .. });
        parent.pause("failed");
        pages.sync().unwrap();
    });
    let fault = |operation| {
        let (persistent, short) = (false, false);
        Some(Fault { operation, inode: None, skip: 3, errno: libc::EIO, persistent, short })
    };
    plan.set_fault(fault(Operation::Read));
    child.send(());
    child.reach("dirty");
    plan.set_fault(fault(Operation::Write));
    child.resume();
    child.reach("failed");
    assert_eq!(sandbox.pool().dirty, 1);
    child.finish();
    assert_eq!(sandbox.read("data/pages").iter().filter(|&&byte| byte == b'x').count(), 10);
    sandbox.assert_sound();
}

#[test]
fn a_forked_child_and_a_process_without_aio_load_lists_too() {
    let sandbox = Sandbox::running("-B 256 -c direct_io=on");
    sandbox.write("data/pages", random_bytes(1, 40 * PAGE));
    let mut child = sandbox.child(|parent| {
        let load = || {
            let (pages, bytes) =
                (parent.connect().open("pages").unwrap(), random_bytes(1, 40 * PAGE));
            assert_eq!(pages.prefetch_blocks((0..40).step_by(2)).unwrap(), 20);
            (0..40).for_each(|block| assert_is_page(&pages.read(block).unwrap(), &bytes, block));
            pages.evict_all().unwrap();
        };
        load();
        in_fork(load);
        for call in [libc::SYS_io_setup, libc::SYS_io_submit, libc::SYS_io_getevents] {
            in_fork(|| {
                refuse_system_call(call);
                load();
            });
        }
    });
    child.finish();
}

#[test]
fn a_list_does_not_push_out_its_own_first_pages() {
    let sandbox = Sandbox::running("-B 512");
    let pages = sandbox.relation("pages", 2000);
    (0..512).chain(0..500).for_each(|block| drop(pages.read(block).unwrap()));
    let list = || (1000..1500).step_by(2);
    assert_eq!(pages.prefetch_blocks(list()).unwrap(), 250);
    assert_eq!(pages.prefetch_blocks(list()).unwrap(), 0);
}
