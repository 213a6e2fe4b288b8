//! A trace in a file or on standard input, read once or several times.

use std::fs::File;
use std::io::{self, IsTerminal, Seek};
use std::os::fd::AsFd;
use std::path::Path;

use indicatif::{ProgressBar, ProgressStyle};
use pagepool_cli_support::output;
use pagepool_cli_support::output::Failure;
use pagepool_sim::Error;
use pagepool_sim::trace::{self, Format, Options, Totals};

#[derive(Clone, Copy, clap::ValueEnum)]
enum FormatName {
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

#[derive(clap::Args)]
#[command(next_help_heading = "Trace input")]
pub struct TraceArgs {
    /// The trace's format [default: by its content and name]
    #[arg(long = "trace-format", value_name = "FORMAT", ignore_case = true)]
    trace_format: Option<FormatName>,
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
}

impl TraceArgs {
    fn options(&self, path: &Path) -> Options {
        let mut options = Options::default();
        options.format = self.trace_format.map(|name| match name {
            FormatName::Text => Format::Text,
            FormatName::Csv => Format::Csv,
            FormatName::Arc => Format::Arc,
            FormatName::OracleGeneral => Format::OracleGeneral,
        });
        options.columns = self.columns.clone();
        options.header = self.header;
        options.text_keys = self.text_keys;
        options.file_name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        options
    }
}

pub struct Source {
    file: File,
    name: String,
    options: Options,
    /// Where the trace begins and ends, unless it is a pipe.
    extent: Option<(u64, u64)>,
    first_totals: Option<Totals>,
}

impl Source {
    /// `-` is standard input. A pipe that will be read again is copied to a temporary file.
    pub fn open(path: &Path, args: &TraceArgs, will_reread: bool) -> Result<Self, Failure> {
        let (name, file) = if path == Path::new("-") {
            if io::stdin().is_terminal() {
                return Err(Failure::usage("standard input is a terminal; pipe a trace into it"));
            }
            ("standard input".to_owned(), io::stdin().as_fd().try_clone_to_owned().map(File::from))
        } else {
            (path.display().to_string(), File::open(path))
        };
        let mut file = file.map_err(|error| format!("could not open {name}: {error}"))?;
        let metadata = file.metadata()?;
        let mut extent = None;
        if metadata.is_dir() {
            return Err(format!("{name} is a directory; name a trace file").into());
        } else if metadata.is_file() {
            extent = Some((file.stream_position()?, metadata.len()));
        } else if will_reread {
            let spool = tempfile::tempfile().and_then(|mut copy| {
                extent = Some((0, io::copy(&mut file, &mut copy)?));
                Ok(copy)
            });
            file = spool.map_err(|error| {
                format!("could not copy {name} to a temporary file: {error}; set TMPDIR")
            })?;
        }
        Ok(Self { file, name, options: args.options(path), extent, first_totals: None })
    }

    /// Reads the whole trace, with a progress bar.
    pub fn read(
        &mut self,
        sink: impl FnMut(&[u32], &[u64]) -> Result<(), Error>,
    ) -> Result<Totals, Failure> {
        let bar = match self.extent {
            Some((start, end)) => {
                self.file.seek(io::SeekFrom::Start(start))?;
                output::progress_bar(end.saturating_sub(start), "bytes")
            }
            None => ProgressBar::no_length()
                .with_style(ProgressStyle::with_template("{spinner} {bytes} read")?),
        };
        let read = trace::read_with_keys(bar.wrap_read(&self.file), &self.options, sink);
        bar.finish_and_clear();
        let (totals, note) = read.map_err(|error| format!("{}: {error}", self.name))?;
        if let Some(note) = note.filter(|_| self.first_totals.is_none()) {
            output::note(&format!("note: {}: {note}", self.name));
        }
        if *self.first_totals.get_or_insert(totals) != totals {
            return Err(format!("{} changed while it was read; use a copy", self.name).into());
        }
        Ok(totals)
    }
}
