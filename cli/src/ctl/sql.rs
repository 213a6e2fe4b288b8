//! `ctl sql`. It runs the statements itself, so it works when the SQL socket has no room.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::process::ExitCode;

use pagepool_cli_support::output;
use pagepool_cli_support::output::{Failure, printable};
use pagepool_engine::cluster::Cluster;
use pagepool_server::sql;
use pagepool_server::sql::{Executor, MAX_SCRIPT_BYTES, Reply, Rows, SqlError};
use pagepool_text::{Letters, quoted};
use serde_json::json;

use super::{Format, Outcome, warn};

/// A wider cell sticks out, so that one long value does not pad every row.
const MAX_COLUMN_WIDTH: usize = 256;

#[derive(clap::Args)]
pub struct SqlArgs {
    /// Statements, parted by semicolons [default: standard input]
    #[arg(allow_hyphen_values = true)]
    statements: Option<OsString>,
    #[command(flatten)]
    format: Format,
}

pub fn sql(dir: &Path, args: SqlArgs) -> Outcome {
    let script = read_script(args.statements)?;
    let mut results = Vec::new();
    let outcome = run(dir, &script, |mut reply| {
        reply.notices.extend(reply.warning.take().map(|warning| warning.message));
        reply.notices.iter().for_each(|notice| output::note(&format!("notice: {notice}")));
        if args.format.json {
            results.push(to_json(&reply));
            return Ok(());
        }
        output::print(&reply.rows.as_ref().map_or(reply.tag, table))
    });
    // After an error too, since the statements before it have taken effect.
    if args.format.json {
        output::print_json(&results)?;
    }
    outcome.map(|()| ExitCode::SUCCESS)
}

fn run(
    dir: &Path,
    script: &str,
    mut report: impl FnMut(Reply) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let failure = |error| failure(script, error);
    let statements = sql::parse(script).map_err(failure)?;
    let mut executor = Executor::new(Cluster::connect(dir)?);
    statements.iter().try_for_each(|statement| report(executor.run(statement).map_err(failure)?))
}

fn read_script(argument: Option<OsString>) -> Result<String, Failure> {
    let mut bytes = Vec::new();
    match argument.filter(|argument| argument != "-").map(OsString::into_vec) {
        // A script may start with a comment, but one that is nothing else is a mistyped option.
        Some(option) if option.starts_with(b"-") && !option.contains(&b'\n') => {
            let option = String::from_utf8_lossy(&option);
            return Err(Failure::usage(format!("unexpected argument '{option}'; see --help")));
        }
        Some(argument) => bytes = argument,
        None => {
            if io::stdin().is_terminal() {
                output::note("type statements, then Ctrl-D to run them");
            }
            // Enough that even UTF-16 is still too long once it is decoded.
            let mut input = io::stdin().take(4 * MAX_SCRIPT_BYTES as u64);
            let read = input.read_to_end(&mut bytes);
            read.map_err(|error| format!("could not read standard input: {error}"))?;
        }
    }
    let decoded = pagepool_text::decode(&bytes);
    let script = decoded.text.replace("\r\n", "\n").replace('\r', "\n");
    if decoded.letters != Letters::Certain {
        check_letters(&script, decoded.letters)?;
    }
    Ok(script)
}

/// A misread comment does no harm, but a misread name would be stored.
fn check_letters(script: &str, letters: Letters) -> Result<(), Failure> {
    let word = sql::first_foreign_word(script).map_err(|error| failure(script, error))?;
    let Some((offset, word)) = word else { return Ok(()) };
    if letters == Letters::Likely {
        let word = quoted(&word);
        warn(&format!("the statements are not UTF-8, so they are read as Windows-1252: {word}"));
        return Ok(());
    }
    Err(Failure::new(format!(
        "line {}: a name or a value is in an unknown encoding; save the statements as UTF-8",
        line_at(script, offset)
    )))
}

fn line_at(script: &str, offset: usize) -> usize {
    script[..offset].split('\n').count()
}

fn failure(script: &str, error: SqlError) -> Failure {
    let SqlError { sqlstate, message, hint, offset } = error;
    let line = offset.filter(|_| script.trim_end().contains('\n'));
    let line = line.map(|offset| format!("line {}: ", line_at(script, offset)));
    let hint = hint.map(|hint| format!("; {hint}")).unwrap_or_default();
    Failure::new(format!("{}{message}{hint} (SQLSTATE {sqlstate})", line.unwrap_or_default()))
}

fn to_json(reply: &Reply) -> serde_json::Value {
    let mut result = json!({ "command": reply.tag, "notices": reply.notices });
    if let Some(rows) = &reply.rows {
        result["columns"] = json!(rows.columns);
        result["rows"] = json!(rows.values);
    }
    result
}

/// In the form of psql.
fn table(rows: &Rows) -> String {
    let header = Vec::from_iter(rows.columns.iter().map(|name| printable(name)));
    let cell = |value: &sql::Value| printable(&value.to_string());
    let layout = Vec::from_iter(header.iter().enumerate().map(|(index, name)| {
        let widths = rows.values.iter().map(|row| cell(&row[index]).chars().count());
        let width = widths.fold(name.chars().count(), usize::max);
        (width.min(MAX_COLUMN_WIDTH), rows.is_numeric(index))
    }));
    let line = |cells: Vec<String>| format!(" {}", cells.join(" | ")).trim_end().to_owned() + "\n";

    let names = header.iter().zip(&layout).map(|(name, &(width, _))| format!("{name:^width$}"));
    let mut text = line(names.collect());
    text += &Vec::from_iter(layout.iter().map(|(width, _)| "-".repeat(width + 2))).join("+");
    text.push('\n');
    for row in &rows.values {
        let cells = row.iter().map(cell).zip(&layout).map(|(cell, &(width, is_numeric))| {
            if is_numeric { format!("{cell:>width$}") } else { format!("{cell:<width$}") }
        });
        text += &line(cells.collect());
    }
    let count = rows.values.len();
    text + &format!("({count} row{})\n\n", if count == 1 { "" } else { "s" })
}
