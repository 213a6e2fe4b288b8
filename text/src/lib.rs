//! Reads what people save and type: text in any common encoding, sizes and times.
//!
//! This crate is an implementation detail of `pagepool` and has no stable interface of its own.
#![forbid(unsafe_code)]

mod encoding;
mod line_ends;
mod units;

pub use encoding::{Decoded, Letters, decode, decode_stream, is_text};
pub use units::{Size, Time, parse_size, parse_time, rounded_size, split_unit, whole_number};

/// Whether a reader should skip `character` as it does a space.
///
/// Files joined with `cat` have a byte-order mark inside, and DOS ended a file with Ctrl-Z.
pub fn is_blank(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{feff}' | '\u{200b}' | '\u{1a}')
}

/// A user's text for an error message: quoted, escaped and cut short.
pub fn quoted(text: &str) -> String {
    const SHOWN: usize = 60;
    match text.char_indices().nth(SHOWN) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
