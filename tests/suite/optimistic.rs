//! Copies that are made with no latch.

use pagepool::Error;

use crate::harness::*;

#[test]
fn a_copy_is_a_read_of_any_range_of_a_page() {
    let sandbox = Sandbox::running("-B 4");
    let (pages, bytes) = (sandbox.relation("pages", 0), random_bytes(1, 8192));
    pages.write_at(0, &bytes).unwrap();
    let before = sandbox.pool().hits;
    let ranges = [0..0, 0..1, 3..11, 5..28, 7936..8192, 1..258, 0..8192, 8192..8192];
    for range in ranges.clone() {
        let mut copy = vec![0; range.len()];
        pages.copy_from_page(0, range.start, &mut copy).unwrap();
        assert_eq!(copy, bytes[range]);
    }
    assert_eq!(sandbox.pool().hits - before, ranges.len() as u64);
    for offset in [8185, usize::MAX] {
        assert_fails!(pages.copy_from_page(0, offset, &mut [0; 8]), Error::BytesOutOfRange { .. });
    }
    assert_fails!(pages.copy_from_page(1, 0, &mut [0; 8]), Error::BlockOutOfRange { .. });
}

#[test]
fn a_copy_has_no_torn_or_uncommitted_bytes_and_none_of_another_page() {
    const UNCOMMITTED: u8 = 0xff;
    let sandbox = Sandbox::running("-B 2");
    let pages = sandbox.relation("pages", 3);
    (0..3).for_each(|block| pages.write_at(block * 8192, &[block as u8; 256]).unwrap());
    let mut writer = sandbox.child(|parent| {
        let backend = parent.connect();
        let pages = backend.open("pages").unwrap();
        for round in 0.. {
            // Mostly one page, and now and then an eviction of it.
            let block = if round % 512 < 2 { 1 + round % 2 } else { 0 };
            let mut batch = backend.batch().unwrap();
            let bytes = batch.write_range(&pages, block, 0..256).unwrap();
            if round % 3 == 0 {
                bytes.fill(UNCOMMITTED);
            } else {
                bytes.fill((round % 60 * 4 + block) as u8);
                batch.commit().unwrap();
            }
        }
    });
    let (mut copy, mut last, mut changes) = ([0; 256], 0, 0);
    let started = std::time::Instant::now();
    // On one core few changes are seen, and then the test shows less.
    while changes < 100_000 && (changes < 20 || started.elapsed().as_secs() < 2) {
        pages.copy_from_page(0, 0, &mut copy).unwrap();
        assert!(copy[0] % 4 == 0 && copy == [copy[0]; 256], "{copy:?}");
        changes += u32::from(std::mem::replace(&mut last, copy[0]) != copy[0]);
        assert!(started.elapsed() < DEADLINE);
    }
    writer.kill();
}
