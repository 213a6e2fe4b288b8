//! Turns `\r\n` and `\r` into `\n` as a stream is read.

use std::io::{self, Read};

/// A zero byte is an error, because it means that the rest is not text.
pub struct LineEnds<R> {
    input: R,
    after_return: bool,
}

impl<R> LineEnds<R> {
    pub fn new(input: R) -> Self {
        Self { input, after_return: false }
    }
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
