//! No file makes the parser of `pagepool replay` panic, hang or run out of memory.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    pagepool_cli::test_case::parse(bytes);
});
