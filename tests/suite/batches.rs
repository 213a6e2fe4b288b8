//! What a batch refuses, and what others see of it. `model` covers its ordinary use.

use std::panic::{self, AssertUnwindSafe};

use pagepool::Error;

use crate::harness::*;

#[test]
fn a_batch_past_its_limit_is_refused_and_can_still_commit() {
    let sandbox = Sandbox::running("-B 64 -c batch_pages=2");
    let backend = sandbox.connect();
    let pages = backend.create("pages").unwrap();
    pages.extend(32).unwrap();
    let mut batch = backend.batch().unwrap();
    let mut written = 0;
    while let Ok(page) = batch.write(&pages, written) {
        page.fill(1);
        written += 1;
    }
    assert!((2..32).contains(&written));
    let text = assert_fails!(batch.write(&pages, written), Error::BatchTooLarge { .. });
    assert_mentions(&text, &["batch_pages"]);
    batch.commit().unwrap();
    let mut expected = vec![1; written as usize * 8192];
    expected.resize(32 * 8192, 0);
    assert_same_bytes(&contents(&pages), &expected, "the relation");

    let mut batch = backend.batch().unwrap();
    (0..32).for_each(|block| batch.write_range(&pages, block, 0..8).unwrap().fill(2));
    batch.commit().expect("byte ranges take little room");
}

#[test]
fn a_failed_call_changes_nothing() {
    let sandbox = Sandbox::running("-B 4");
    let backend = sandbox.connect();
    let pages = backend.create("pages").unwrap();
    pages.set_len(8192 + 100).unwrap();
    let foreign = sandbox.connect().open("pages").unwrap();
    let mut batch = backend.batch().unwrap();
    assert_fails!(batch.write(&pages, 2), Error::BlockOutOfRange { block: 2, .. });
    assert_fails!(batch.write(&pages, u32::MAX), Error::BlockOutOfRange { .. });
    assert_fails!(batch.write_range(&pages, 0, 1..8193), Error::BytesOutOfRange { .. });
    assert_fails!(batch.write_range(&pages, 1, 0..101), Error::BytesOutOfRange { .. });
    assert_fails!(batch.write_at(&pages, 8000, &[1; 300]), Error::BytesOutOfRange { .. });
    assert_fails!(batch.write_at(&pages, u64::MAX, &[1]), Error::BytesOutOfRange { .. });
    assert_fails!(batch.write(&foreign, 0), Error::WrongBackend);
    assert_fails!(backend.batch(), Error::InsideBatch { .. });
    assert_fails!(backend.checkpoint(), Error::InsideBatch { .. });
    assert_fails!(pages.sync(), Error::InsideBatch { .. });
    assert_fails!(pages.write_at(0, b"x"), Error::InsideBatch { .. });
    batch.write_at(&pages, 8190, b"span").unwrap();
    batch.commit().unwrap();
    let mut expected = vec![0; 8292];
    expected[8190..8194].copy_from_slice(b"span");
    assert_same_bytes(&contents(&pages), &expected, "the relation");
    sandbox.assert_sound();
}

#[test]
fn a_panic_in_an_update_is_undone_and_the_latch_stays() {
    let sandbox = Sandbox::running("-B 4");
    let pages = sandbox.relation("pages", 1);
    let mut latch = pages.exclusive(0).unwrap();
    latch.update(|page| page[0] = 1).unwrap();
    let fail = |page: &mut [u8]| {
        page[0] = 2;
        panic::resume_unwind(Box::new("in an update"))
    };
    panic::catch_unwind(AssertUnwindSafe(|| latch.update::<()>(fail))).unwrap_err();
    assert_eq!(latch[0], 1);
    assert!(sandbox.connect().open("pages").unwrap().try_read(0).unwrap().is_none());
}

#[test]
fn uncommitted_bytes_never_reach_the_file() {
    let sandbox = Sandbox::running("-B 4 -c lock_timeout=50ms -c trickle_write_batch_size=0");
    let backend = sandbox.connect();
    let pages = backend.create("pages").unwrap();
    pages.write_at(0, b"old").unwrap();
    let mut batch = backend.batch().unwrap();
    batch.write(&pages, 0).unwrap().copy_from_slice(b"new");
    sandbox.ctl("checkpoint").fails(1, &[&format!("pid {} ", std::process::id())]);
    assert_eq!(sandbox.read("data/pages"), [0; 3]);
    drop(batch);
    sandbox.ctl("set lock_timeout=30s").succeeds();
    sandbox.ctl("checkpoint").succeeds();
    assert_eq!(sandbox.read("data/pages"), b"old");
}
