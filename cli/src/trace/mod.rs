//! Reads a trace in any format as a stream of block numbers.
//!
//! Each distinct key gets the next block number, from zero, so memory grows with a trace's pages
//! and not with its length. An error is one line, for the caller to put after the trace's name.

mod encoding;
mod layout;
mod oracle;
mod requests;
mod rows;
mod source;
mod text;

use std::io::{self, Cursor, Read};

pub use requests::{Sink, Totals};
pub use source::Source;

use requests::Requests;

/// How much of a trace is looked at to tell its format.
const HEAD_BYTES: u64 = 256 << 10;
/// Layers of compression that are undone.
const MAX_LAYERS: usize = 4;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    /// One key a line
    #[value(aliases = ["txt", "lirs"])]
    Text,
    /// Columns, with any common separator
    #[value(alias = "tsv")]
    Csv,
    /// Lines of `start count ignored number`
    #[value(alias = "lis")]
    Arc,
    /// libCacheSim's binary records
    #[value(name = "oracleGeneral", alias = "oracle")]
    OracleGeneral,
}

/// What the user says about a trace. The rest is detected.
#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "Trace input")]
pub struct Options {
    /// The trace's format [default: by its content and name]
    #[arg(long = "trace-format", value_name = "FORMAT", ignore_case = true)]
    trace_format: Option<Format>,
    /// The id column, by name or by number from 1; several make one key
    #[arg(long = "column", value_name = "C", value_delimiter = ',')]
    columns: Vec<String>,
    /// Whether the first row names the columns [default: by its content]
    #[arg(long, value_name = "yes|no", hide_possible_values = true,
          value_parser = clap::builder::BoolishValueParser::new())]
    header: Option<bool>,
    /// Compare keys as text, even if most are numbers
    #[arg(long)]
    text_keys: bool,
    /// In lower case.
    #[arg(skip)]
    file_name: String,
}

impl Options {
    fn has_extension(&self, extension: &str) -> bool {
        self.file_name.split('.').skip(1).any(|part| part == extension)
    }
}

/// Passes the requests of `input` to `sink`, a chunk at a time.
pub fn read(input: impl Read, options: &Options, sink: Sink) -> Result<Totals, String> {
    let (head, input) = decompress(Box::new(input))?;
    let mut requests = Requests::new(sink);
    let encoding = encoding::of(&head);
    let is_oracle = match options.trace_format {
        Some(format) => format == Format::OracleGeneral,
        None => {
            encoding.is_none() && (options.has_extension("oraclegeneral") || oracle::fits(&head))
        }
    };
    if is_oracle {
        if !options.columns.is_empty() {
            return Err("an oracleGeneral trace has no columns; leave out --column".to_owned());
        }
        oracle::read(input, &mut requests)?;
    } else {
        let encoding = encoding.ok_or(
            "it is neither text nor oracleGeneral; save it as CSV, or give --trace-format",
        )?;
        text::read(encoding::decode(input, encoding), options, &mut requests)?;
    }
    requests.finish()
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

/// A user's text for an error message: quoted and cut short.
fn quoted(text: &[u8]) -> String {
    const SHOWN: usize = 40;
    let shown = String::from_utf8_lossy(&text[..text.len().min(SHOWN)]);
    format!("{shown:?}{}", if text.len() > SHOWN { "..." } else { "" })
}
