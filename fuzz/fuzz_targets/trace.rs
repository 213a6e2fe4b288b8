//! No file makes the trace reader panic, hang or run out of memory, or skip a block number.
#![no_main]

use pagepool_sim::{Error, trace};

/// A few compressed bytes can stand for any number of requests.
const ENOUGH: usize = 1 << 20;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (mut requests, mut pages) = (0, 0);
    let totals = trace::read(bytes, &trace::Options::default(), |blocks| {
        for &block in blocks {
            assert!(block <= pages);
            pages = pages.max(block + 1);
        }
        requests += blocks.len();
        if requests < ENOUGH { Ok(()) } else { Err(Error::new("enough")) }
    });
    if let Ok(totals) = totals {
        assert_eq!((totals.requests, totals.pages), (requests as u64, pages));
    }
});
