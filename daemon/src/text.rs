//! Text files as people save them.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Decodes a file whose syntax is ASCII: UTF-8 or UTF-16, with or without a byte-order mark.
///
/// Anything else is read as Windows-1252, which keeps the ASCII of every legacy code page.
pub fn decode_text(bytes: &[u8]) -> String {
    // `decode` lets a byte-order mark overrule the guess, and removes it.
    guess_encoding(bytes).decode(bytes).0.into_owned()
}

fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    let zeros_from = |first| {
        let every_other = bytes.iter().skip(first).step_by(2);
        every_other.filter(|&&byte| byte == 0).count()
    };
    let (even, odd) = (zeros_from(0), zeros_from(1));
    // ASCII in UTF-16 has a zero in every other byte.
    if even.abs_diff(odd) * 8 > bytes.len() {
        if odd > even { UTF_16LE } else { UTF_16BE }
    } else if str::from_utf8(bytes).is_ok() {
        UTF_8
    } else {
        WINDOWS_1252
    }
}

/// A user's text for an error message: quoted, escaped and cut short.
pub(crate) fn quoted(text: &str) -> String {
    const SHOWN: usize = 60;
    match text.char_indices().nth(SHOWN) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let text = "# café\npage_size = 4kB\n";
        let marked = format!("\u{feff}{text}");
        let mut files = vec![b"# caf\xe9\npage_size = 4kB\n".to_vec()];
        for form in [text, &marked] {
            files.push(form.into());
            files.push(form.encode_utf16().flat_map(u16::to_le_bytes).collect());
            files.push(form.encode_utf16().flat_map(u16::to_be_bytes).collect());
        }
        for file in files {
            assert_eq!(decode_text(&file), text);
        }
    }
}
