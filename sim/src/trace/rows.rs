//! Splits text into rows of cells.

use std::io::{self, Chain, Read};

use csv::ByteRecord;

use super::unreadable;

/// Bytes in a row.
const MAX_ROW: usize = 1 << 20;
const BUFFER_BYTES: usize = 64 << 10;
/// Follows the text. If it does not come out as a row, a quote was left open and swallowed it.
const LAST_ROW: &[u8] = b"\n\0\n";

/// The separator of text whose lines are one cell each. Decoded text never has this byte.
pub const NO_SEPARATOR: u8 = 1;

pub struct Rows<R> {
    reader: csv::Reader<Bounded<Chain<R, &'static [u8]>>>,
    record: ByteRecord,
    separator: u8,
}

impl<R: Read> Rows<R> {
    pub fn new(text: R, separator: u8, has_quotes: bool) -> Self {
        let reader = csv::ReaderBuilder::new()
            .delimiter(separator)
            .quoting(has_quotes)
            .has_headers(false)
            .flexible(true)
            .buffer_capacity(BUFFER_BYTES)
            .from_reader(Bounded { input: text.chain(LAST_ROW), row_bytes: 0 });
        Self { reader, record: ByteRecord::new(), separator }
    }

    /// Moves to the next row that has something in it. False at the end.
    pub fn advance(&mut self) -> Result<bool, String> {
        loop {
            let line = self.reader.position().line();
            self.reader.get_mut().row_bytes = 0;
            let read = self.reader.read_byte_record(&mut self.record);
            if self.reader.get_ref().is_over() {
                return Err(format!(
                    "line {line} is longer than 1 MB; put one request on a line, and close quotes"
                ));
            }
            let has_row = read.map_err(|error| match error.into_kind() {
                csv::ErrorKind::Io(error) => unreadable(error),
                other => format!("line {line}: {other:?}"),
            })?;
            match self.record.as_slice() {
                // The reader ends early if its first bytes are a byte-order mark and nothing else.
                _ if !has_row => return Ok(false),
                [0] => return Ok(false),
                [.., 0, b'\n'] => {
                    return Err(format!(
                        "line {line} opens a quote that is never closed; close it"
                    ));
                }
                // LIRS traces mark phases with a star, and DOS marks the end with Ctrl-Z.
                all if matches!(trim(all), b"" | b"*" | b"\x1a") => {}
                // The fence around text that was copied from Markdown.
                [b'`', b'`', b'`', ..] => {}
                _ => return Ok(true),
            }
        }
    }

    pub fn cells(&self) -> impl Iterator<Item = &[u8]> {
        self.record.iter().map(trim).filter(|cell| self.separator != b' ' || !cell.is_empty())
    }

    /// The line on which the row ends.
    pub fn line(&self) -> u64 {
        self.reader.position().line() - 1
    }
}

/// Removes white space, no-break spaces, and the byte-order mark of a file that was appended.
fn trim(cell: &[u8]) -> &[u8] {
    let cell = cell.trim_ascii();
    if cell.is_ascii() {
        return cell;
    }
    let is_padding = |character: char| character.is_whitespace() || character == '\u{feff}';
    str::from_utf8(cell).map_or(cell, |text| text.trim_matches(is_padding).as_bytes())
}

/// Stops a row from growing without end.
struct Bounded<R> {
    input: R,
    row_bytes: usize,
}

impl<R> Bounded<R> {
    fn is_over(&self) -> bool {
        self.row_bytes > MAX_ROW + BUFFER_BYTES
    }
}

impl<R: Read> Read for Bounded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.input.read(buffer)?;
        self.row_bytes += length;
        Ok(if self.is_over() { 0 } else { length })
    }
}
