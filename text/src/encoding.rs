//! Decodes files whose syntax is ASCII: UTF-8 or UTF-16, with or without a byte-order mark, or a
//! legacy code page.

use std::io::Read;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::line_ends::LineEnds;

/// The text of a whole file.
pub struct Decoded {
    /// Without the byte-order mark.
    pub text: String,
    /// How far to trust the characters beyond ASCII.
    pub letters: Letters,
}

/// A legacy code page does not say which one it is, so all of them are read as Windows-1252.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Letters {
    /// The file is sound Unicode.
    Certain,
    /// The file reads like a Western language in Windows-1252.
    Likely,
    /// The file reads like another code page, or it is damaged or mixed.
    Unknown,
}

/// Decodes a whole file.
pub fn decode(bytes: &[u8]) -> Decoded {
    let encoding = unicode_encoding(bytes);
    let (text, letters) = match encoding.decode(bytes) {
        (text, _, false) => (text, Letters::Certain),
        (text, ..) if encoding != UTF_8 => (text, Letters::Unknown),
        _ if is_western(bytes) => (WINDOWS_1252.decode(bytes).0, Letters::Likely),
        _ => (WINDOWS_1252.decode(bytes).0, Letters::Unknown),
    };
    Decoded { text: text.into_owned(), letters }
}

fn is_western(bytes: &[u8]) -> bool {
    let has_some_utf8 = bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, true);
    !has_some_utf8 && detector.guess(None, Utf8Detection::Deny) == WINDOWS_1252
}

/// Whether a file that begins with `head` is text.
pub fn is_text(head: &[u8]) -> bool {
    let is_plain = |byte: u8| byte >= b' ' || b"\t\n\x0b\x0c\r\x1a\x1b".contains(&byte);
    unicode_encoding(head).decode(head).0.bytes().all(is_plain)
}

/// Decodes a file of any length that begins with `head`, and ends its lines with `\n`.
///
/// The bytes of a legacy code page pass unchanged, so that different words stay different.
pub fn decode_stream<R: Read>(head: &[u8], whole: R) -> impl Read + use<R> {
    let decoded = DecodeReaderBytesBuilder::new()
        .encoding(Some(unicode_encoding(head)).filter(|&encoding| encoding != UTF_8))
        .utf8_passthru(true)
        .strip_bom(true)
        .build(whole);
    LineEnds::new(decoded)
}

/// A legacy code page passes for UTF-8 here, since the two agree on ASCII.
fn unicode_encoding(head: &[u8]) -> &'static Encoding {
    if let Some((marked, _)) = Encoding::for_bom(head) {
        return marked;
    }
    let zeros_from = |first| head.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
    let (even, odd) = (zeros_from(0), zeros_from(1));
    // ASCII in UTF-16 has a zero in every other byte.
    match (even.abs_diff(odd) * 8 > head.len(), odd > even) {
        (true, true) => UTF_16LE,
        (true, false) => UTF_16BE,
        (false, _) => UTF_8,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn streamed(file: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::new();
        decode_stream(file, file).read_to_end(&mut bytes).unwrap();
        bytes
    }

    #[test]
    fn every_form_of_unicode_gives_the_same_text() {
        let text = "# café\npage_size = 4kB\n";
        for form in [text, &format!("\u{feff}{text}")] {
            let little = form.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = form.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for file in [form.as_bytes().to_vec(), little, big] {
                let decoded = decode(&file);
                assert_eq!((&*decoded.text, decoded.letters), (text, Letters::Certain));
                assert!(is_text(&file));
                assert_eq!(streamed(&file), text.as_bytes());
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_text() {
        let file = b"# caf\xe9\r\nx\r";
        let decoded = decode(file);
        assert_eq!((&*decoded.text, decoded.letters), ("# café\r\nx\r", Letters::Likely));
        assert!(is_text(file));
        assert_eq!(streamed(file), b"# caf\xe9\nx\n");
    }

    #[test]
    fn other_code_pages_and_damaged_unicode_have_unknown_letters() {
        let mut files = vec![
            b"\xef\xbb\xbfcaf\xe9".to_vec(),
            b"\xff\xfea\0\x00\xd8b\0".to_vec(),
            b"caf\xc3\xa9 -- caf\xe9".to_vec(),
        ];
        for (label, name) in [
            ("windows-1250", "sprzedaż_łódź"),
            ("windows-1251", "заказы"),
            ("koi8-r", "заказы"),
            ("windows-1253", "πελάτες"),
            ("shift_jis", "注文"),
            ("gbk", "订单"),
            ("euc-kr", "주문"),
        ] {
            let script = format!("CREATE TABLE \"{name}\";");
            files.push(Encoding::for_label(label.as_bytes()).unwrap().encode(&script).0.into());
        }
        for file in files {
            assert_eq!(decode(&file).letters, Letters::Unknown, "{}", file.escape_ascii());
        }
    }

    #[test]
    fn small_numbers_in_binary_are_not_text() {
        assert!(!is_text(&Vec::from_iter((40..120_u32).flat_map(u32::to_le_bytes))));
    }
}
