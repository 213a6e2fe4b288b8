//! A trace in a file or on standard input, read once or several times.

use std::fs::File;
use std::io::{self, IsTerminal, Seek};
use std::os::fd::AsFd;
use std::path::Path;

use indicatif::{ProgressBar, ProgressStyle};

use super::{Options, Sink, Totals};
use crate::output::{self, Failure};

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
    pub fn open(path: &Path, options: &Options, will_reread: bool) -> Result<Self, Failure> {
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
        let file_name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let options = Options { file_name, ..options.clone() };
        Ok(Self { file, name, options, extent, first_totals: None })
    }

    /// Reads the whole trace, with a progress bar.
    pub fn read(&mut self, sink: Sink) -> Result<Totals, Failure> {
        let bar = match self.extent {
            Some((start, end)) => {
                self.file.seek(io::SeekFrom::Start(start))?;
                output::progress_bar(end.saturating_sub(start), "bytes")
            }
            None => ProgressBar::no_length()
                .with_style(ProgressStyle::with_template("{spinner} {bytes} read")?),
        };
        let totals = super::read(bar.wrap_read(&self.file), &self.options, sink);
        bar.finish_and_clear();
        let totals = totals.map_err(|error| format!("{}: {error}", self.name))?;
        if *self.first_totals.get_or_insert(totals) != totals {
            return Err(format!("{} changed while it was read; use a copy", self.name).into());
        }
        Ok(totals)
    }
}
