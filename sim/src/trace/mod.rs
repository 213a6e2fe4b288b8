//! Reads a trace in any format as a stream of block numbers.
//!
//! Each distinct key gets the next block number, from zero, so memory grows with a trace's pages
//! and not with its length. An error is one line, for the caller to put after the trace's name.

mod key;
mod layout;
mod names;
mod oracle;
mod requests;
mod rows;
mod text;

use std::io::{self, Cursor, Read};

use crate::Error;
use requests::Requests;
pub use requests::Totals;
pub(crate) use requests::key_of;

/// How much of a trace is looked at to tell its format.
const HEAD_BYTES: u64 = 256 << 10;
/// Layers of compression that are undone.
const MAX_LAYERS: usize = 4;

/// How a trace is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// One key a line.
    Text,
    /// Columns, with any common separator.
    Csv,
    /// Lines of `start count ignored number`.
    Arc,
    /// libCacheSim's binary records.
    OracleGeneral,
}

/// What the user says about a trace. The rest is detected.
///
/// Errors call these options what `pagepool sim` calls them.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// `--trace-format`: the trace's format.
    pub format: Option<Format>,
    /// `--column`: the id column, by name or by number from 1. Several make one key.
    pub columns: Vec<String>,
    /// `--header`: whether the first row names the columns.
    pub header: Option<bool>,
    /// `--text-keys`: compare keys as text, even if most are numbers.
    pub text_keys: bool,
    /// The name of the file, whose extensions help to tell the format.
    pub file_name: String,
}

impl Options {
    fn has_extension(&self, extension: &str) -> bool {
        self.file_name.split('.').skip(1).any(|part| part.eq_ignore_ascii_case(extension))
    }
}

/// Passes the requests of `input` to `sink`, a chunk at a time. An error from `sink` ends the
/// reading. The input may be compressed with gzip or zstd.
pub fn read(
    input: impl Read,
    options: &Options,
    sink: impl FnMut(&[u32]) -> Result<(), Error>,
) -> Result<Totals, Error> {
    read_with_note(input, options, sink).map(|(totals, _)| totals)
}

/// As [`read`], and also gives a line for the user if some columns were not taken as part of the
/// key.
pub fn read_with_note(
    input: impl Read,
    options: &Options,
    mut sink: impl FnMut(&[u32]) -> Result<(), Error>,
) -> Result<(Totals, Option<String>), Error> {
    read_with_keys(input, options, |blocks, _| sink(blocks))
}

/// As [`read_with_note`], and `sink` also gets each request's key, which keeps the page's number in the
/// trace. Pass both to [`Simulation::feed_with_keys`](crate::Simulation::feed_with_keys).
pub fn read_with_keys(
    input: impl Read,
    options: &Options,
    mut sink: impl FnMut(&[u32], &[u64]) -> Result<(), Error>,
) -> Result<(Totals, Option<String>), Error> {
    let mut sink = |blocks: &[u32], keys: &[u64]| sink(blocks, keys).map_err(|error| error.0);
    read_requests(Box::new(input), options, Requests::new(&mut sink)).map_err(Error)
}

fn read_requests(
    input: Input,
    options: &Options,
    mut requests: Requests,
) -> Result<(Totals, Option<String>), String> {
    let (head, input) = decompress(input)?;
    let is_text = pagepool_text::is_text(&head);
    let is_oracle = match options.format {
        Some(format) => format == Format::OracleGeneral,
        None => !is_text && (options.has_extension("oracleGeneral") || oracle::fits(&head)),
    };
    let note = if is_oracle {
        if !options.columns.is_empty() {
            return Err("an oracleGeneral trace has no columns; leave out --column".to_owned());
        }
        oracle::read(input, &mut requests)?;
        None
    } else if is_text {
        text::read(pagepool_text::decode_stream(&head, input), options, &mut requests)?
    } else {
        let message =
            "it is neither text nor oracleGeneral; save it as CSV, or give --trace-format";
        return Err(message.to_owned());
    };
    Ok((requests.finish()?, note))
}

type Input<'a> = Box<dyn Read + 'a>;

/// The first bytes of `input`, and all of it again.
fn peek<'a>(mut input: impl Read + 'a) -> Result<(Vec<u8>, Input<'a>), String> {
    let mut head = Vec::new();
    input.by_ref().take(HEAD_BYTES).read_to_end(&mut head).map_err(unreadable)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(input))))
}

fn decompress(mut input: Input) -> Result<(Vec<u8>, Input), String> {
    for _ in 0..=MAX_LAYERS {
        let (head, whole) = peek(input)?;
        let unsupported = |kind| Err(format!("it is {kind}; unpack it, or use gzip or zstd"));
        input = match head[..] {
            [0x1f, 0x8b, 8, ..] => Box::new(flate2::read::MultiGzDecoder::new(whole)),
            // The second is a skippable frame, with which pzstd begins.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                Box::new(zstd::Decoder::new(whole).map_err(unreadable)?)
            }
            [0xfd, b'7', b'z', b'X', b'Z', ..] => return unsupported("an xz file"),
            [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => return unsupported("a bzip2 file"),
            [b'P', b'K', 3, 4, ..] => return unsupported("a zip file or a workbook"),
            _ if head.get(257..263) == Some(b"ustar\0")
                || head.get(257..265) == Some(b"ustar  \0") =>
            {
                return unsupported("a tar file");
            }
            _ => return Ok((head, whole)),
        };
    }
    Err(format!("it is compressed more than {MAX_LAYERS} times over; unpack it"))
}

fn unreadable(error: io::Error) -> String {
    match error.raw_os_error() {
        Some(_) => format!("could not read it: {error}"),
        None => format!("{error}; check that the file is whole and undamaged"),
    }
}

fn quoted(cell: &[u8]) -> String {
    pagepool_text::quoted(&String::from_utf8_lossy(cell))
}
