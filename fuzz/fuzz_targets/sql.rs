//! No script makes the SQL parser panic or hang, or point outside the script.
#![no_main]

use pagepool_server::sql;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let script = pagepool_text::decode(bytes).text;
    let offsets = match sql::parse(&script) {
        Ok(statements) => statements.iter().map(|statement| statement.offset).collect(),
        Err(error) => Vec::from_iter(error.offset),
    };
    assert!(offsets.into_iter().all(|offset| script.is_char_boundary(offset)));
});
