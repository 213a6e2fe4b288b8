//! Turns text as people save it into bytes with ASCII syntax and `\n` line ends.

use std::io::{self, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// The encoding of a file that begins with `head`, or `None` if it is not text.
///
/// Legacy code pages pass as UTF-8: keys are only compared, so their bytes will do.
pub fn of(head: &[u8]) -> Option<&'static Encoding> {
    let is_plain = |byte: u8| byte >= b' ' || b"\t\n\x0b\x0c\r\x1a\x1b".contains(&byte);
    if head.iter().all(|&byte| is_plain(byte)) {
        return Some(Encoding::for_bom(head).map_or(UTF_8, |(encoding, _)| encoding));
    }
    let marked = Encoding::for_bom(head).map(|(encoding, _)| encoding);
    [UTF_16LE, UTF_16BE].into_iter().find(|&encoding| {
        let text = encoding.decode(head).0;
        let is_mostly_ascii = text.bytes().filter(u8::is_ascii).count() * 4 > head.len();
        text.bytes().all(is_plain) && marked.map_or(is_mostly_ascii, |marked| marked == encoding)
    })
}

pub fn decode(input: impl Read, encoding: &'static Encoding) -> impl Read {
    let decoded = DecodeReaderBytesBuilder::new()
        .encoding(Some(encoding).filter(|&encoding| encoding != UTF_8))
        .utf8_passthru(true)
        .strip_bom(true)
        .build(input);
    LineEnds { input: decoded, after_return: false }
}

struct LineEnds<R> {
    input: R,
    after_return: bool,
}

impl<R: Read> Read for LineEnds<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let length = self.input.read(buffer)?;
            let bytes = &mut buffer[..length];
            if bytes.contains(&0) {
                return Err(io::Error::other("the text has a zero byte"));
            }
            if length == 0 || !self.after_return && !bytes.contains(&b'\r') {
                return Ok(length);
            }
            let mut kept = 0;
            for index in 0..length {
                let byte = bytes[index];
                if !(self.after_return && byte == b'\n') {
                    bytes[kept] = if byte == b'\r' { b'\n' } else { byte };
                    kept += 1;
                }
                self.after_return = byte == b'\r';
            }
            if kept > 0 {
                return Ok(kept);
            }
        }
    }
}
