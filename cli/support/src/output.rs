//! What both commands print: results on standard output, one-line errors and logs on standard error.

use std::fmt::{self, Display, Write as _};
use std::io::{self, Write as _};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::ExitCode;

use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use tracing::level_filters::LevelFilter;

/// Why a command ends unsuccessfully. Any error converts into one with `?`.
#[derive(Debug)]
pub struct Failure {
    message: String,
    code: u8,
}

impl Failure {
    /// A failure with exit code 1.
    pub fn new(message: impl Display) -> Self {
        Self::with_code(1, message)
    }

    /// Wrong usage: exit code 2.
    pub fn usage(message: impl Display) -> Self {
        Self::with_code(2, message)
    }

    /// A failure with an exit code of its own.
    pub fn with_code(code: u8, message: impl Display) -> Self {
        let message = message.to_string();
        Self { message, code }
    }

    /// The cause, not yet escaped for a terminal.
    pub fn message(&self) -> &str {
        &self.message
    }
}

// `Failure` must not implement `Display`, or this would overlap with `From<T> for T`.
impl<E: Display> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::new(error)
    }
}

/// Turns a command's result into its exit code, printing a failure as one line.
pub fn finish(result: Result<ExitCode, Failure>) -> ExitCode {
    result.unwrap_or_else(|failure| {
        note(&format!("error: {}", failure.message));
        ExitCode::from(failure.code)
    })
}

/// Writes to standard output. Returns false, and no error, if the reader has gone.
pub fn write_bytes(bytes: &[u8]) -> Result<bool, Failure> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        Err(error) => Err(format!("could not write to standard output: {error}").into()),
    }
}

/// Prints `text`, adding a final newline if it lacks one. A closed pipe is no error.
pub fn print(text: &str) -> Result<(), Failure> {
    if write_bytes(text.as_bytes())? && !text.is_empty() && !text.ends_with('\n') {
        write_bytes(b"\n")?;
    }
    Ok(())
}

/// Writes a result that the user has named a file for.
pub fn write_file(path: &Path, text: &str) -> Result<(), Failure> {
    std::fs::write(path, text)
        .map_err(|error| format!("could not write {}: {error}", path.display()).into())
}

/// Refuses to put a result in place of the file that it is made from.
pub fn ensure_apart(input: &Path, result: Option<&Path>) -> Result<(), Failure> {
    let identity =
        |path: &Path| path.metadata().ok().filter(|it| it.is_file()).map(|it| (it.dev(), it.ino()));
    match result.filter(|result| identity(result).is_some_and(|it| Some(it) == identity(input))) {
        Some(result) => Err(Failure::usage(format!(
            "{} is the input; name another file to write",
            result.display()
        ))),
        None => Ok(()),
    }
}

/// Prints one JSON document.
pub fn print_json(value: &impl Serialize) -> Result<(), Failure> {
    print(&serde_json::to_string_pretty(value)?)
}

/// Prints a line on standard error.
pub fn note(line: &str) {
    // With standard error gone there is nobody left to tell.
    let _ = writeln!(io::stderr(), "{}", printable(line));
}

/// A bar on standard error, if that is a terminal. It starts no thread, so its owner may fork.
pub fn progress_bar(length: u64, unit: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(&format!(
        "{{wide_bar}} {{percent}}% of {{human_len}} {unit}, {{eta}} left"
    ));
    ProgressBar::new(length).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// Escapes the characters with which a user's text could steer a terminal or fake a line.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        let reorders = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        // XML has no way to hold the last two.
        if character.is_control() || reorders || matches!(character, '\u{fffe}' | '\u{ffff}') {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

/// Sends logs to standard error, from the level in `PAGEPOOL_LOG` or else `info`.
pub fn init_logging() {
    init_logging_from(LevelFilter::INFO);
}

/// As [`init_logging`], with another default level.
pub fn init_logging_from(default: LevelFilter) {
    let chosen = std::env::var("PAGEPOOL_LOG").ok();
    let level = chosen.and_then(|name| name.parse().ok()).unwrap_or(default);
    // It fails only if the embedding program has a subscriber already, which then stays.
    let _ = tracing_subscriber::fmt()
        .with_max_level(level)
        .with_target(false)
        .with_ansi(false)
        .with_writer(io::stderr)
        .log_internal_errors(false)
        .try_init();
}

/// Aligned columns under a header. Columns of numbers are aligned right; cells are escaped.
pub struct Table {
    /// The header comes first. Tabs part the cells, which cannot hold one once escaped.
    rows: Vec<String>,
}

impl Table {
    /// A table with these column names.
    pub fn new(header: impl IntoIterator<Item = impl Display>) -> Self {
        let mut table = Self { rows: Vec::new() };
        table.row(header);
        table
    }

    /// Appends a row.
    pub fn row(&mut self, cells: impl IntoIterator<Item = impl Display>) {
        let cells = cells.into_iter().map(|cell| printable(&cell.to_string()));
        self.rows.push(cells.collect::<Vec<_>>().join("\t"));
    }

    fn column(&self, index: usize) -> impl Iterator<Item = &str> {
        let rows = self.rows.iter();
        rows.filter_map(move |row| row.split('\t').nth(index))
    }
}

impl Display for Table {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_number = |cell: &str| {
            cell.chars().all(|character| character.is_ascii_digit() || ".%-".contains(character))
        };
        let columns: Vec<(usize, bool)> = (0..self.rows[0].split('\t').count())
            .map(|index| {
                let width = self.column(index).map(|cell| cell.chars().count()).max();
                let numeric = self.column(index).skip(1).all(is_number);
                (width.unwrap_or(0), numeric)
            })
            .collect();
        let mut line = String::new();
        for row in &self.rows {
            line.clear();
            for (cell, &(width, numeric)) in row.split('\t').zip(&columns) {
                if numeric {
                    write!(line, "{cell:>width$}  ")?;
                } else {
                    write!(line, "{cell:<width$}  ")?;
                }
            }
            writeln!(formatter, "{}", line.trim_end())?;
        }
        Ok(())
    }
}
