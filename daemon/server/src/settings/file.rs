//! The syntax of a settings file. Whatever is TOML is read by a TOML parser, and other lines may
//! be written as in `postgresql.conf`.

use std::fs::OpenOptions;
use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use pagepool_text::{is_blank, quoted};
use toml_edit::{DocumentMut, Item, Value};

use super::canonical_name;

const MAX_FILE_BYTES: u64 = 1 << 20;
/// The lines that one array or string may span.
const MAX_VALUE_LINES: usize = 100;

/// The quotation marks of TOML and of word processors.
const QUOTES: [char; 6] = ['"', '\'', '“', '”', '‘', '’'];

/// One `name = value`.
#[derive(Debug, PartialEq)]
pub struct Assignment {
    pub name: String,
    pub value: String,
    /// The comment after the value, with the space before it.
    comment: String,
}

/// A setting in a file, or what stands in place of one.
pub struct Entry {
    /// Counted from zero.
    pub lines: Range<usize>,
    pub assignment: Result<Assignment, String>,
}

/// The text of a settings file. A missing file is an empty one.
pub fn read(path: &Path) -> io::Result<String> {
    // A pipe in the file's place must not hang the postmaster.
    let mut options = OpenOptions::new();
    let file = match options.read(true).custom_flags(libc::O_NONBLOCK).open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(String::new()),
        file => file?,
    };
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("a settings file may hold at most 1MB"));
    }
    Ok(pagepool_text::decode(&bytes).text)
}

/// The lines of `text`, whichever way they end.
pub fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.lines().flat_map(|line| line.trim_end_matches('\r').split('\r'))
}

/// The settings of `text`, in order. They are parsed one by one, so that a setting may be given
/// twice and a bad line does not stand in the way of mending another.
pub fn entries(text: &str) -> Vec<Entry> {
    let lines = Vec::from_iter(lines(text));
    let mut entries = Vec::<Entry>::new();
    for (first, line) in lines.iter().enumerate() {
        let line = line.trim_matches(is_blank);
        let is_taken = entries.last().is_some_and(|last| first < last.lines.end);
        if is_taken || line.is_empty() || line.starts_with('#') || is_heading(line) {
            continue;
        }
        let (count, assignment) = match parse_toml(&lines[first..]) {
            Some((count, assignment)) => (count, Ok(assignment)),
            None => (1, parse_loose(line)),
        };
        entries.push(Entry { lines: first..first + count, assignment });
    }
    entries
}

fn is_heading(line: &str) -> bool {
    line.split('#').next().is_some_and(|text| text.trim_end().eq_ignore_ascii_case("[pagepool]"))
}

/// The TOML assignment that `lines` begin with, and how many of them it takes.
fn parse_toml(lines: &[&str]) -> Option<(usize, Assignment)> {
    let start = lines[0].split_once('=')?.1.trim_start();
    let closers = [("[", "]"), ("\"\"\"", "\"\"\""), ("'''", "'''")];
    let closer = closers.iter().find(|(opener, _)| start.starts_with(opener)).map(|pair| pair.1);
    let may_end = |count: &usize| {
        *count == 1 || closer.is_some_and(|closer| lines[count - 1].contains(closer))
    };
    (1..=lines.len().min(MAX_VALUE_LINES)).filter(may_end).find_map(|count| {
        let text = lines[..count].join("\n");
        let document = text.trim_matches(is_blank).parse::<DocumentMut>().ok()?;
        let table = document.get("pagepool").and_then(Item::as_table).unwrap_or(&document);
        let (name, item) = table.iter().next()?;
        let value = item.as_value()?;
        let comment = value.decor().suffix().and_then(|suffix| suffix.as_str());
        let assignment = Assignment {
            name: canonical_name(name),
            value: as_typed(value)?,
            comment: comment.unwrap_or_default().to_owned(),
        };
        Some((count, assignment))
    })
}

/// `value` as it would be given on the command line.
fn as_typed(value: &Value) -> Option<String> {
    Some(match value {
        Value::String(text) => text.value().clone(),
        Value::Integer(number) => number.value().to_string(),
        // The digits are kept, because `16.380` may mean thousands and must not become `16.38`.
        Value::Float(number) => number.display_repr().into_owned(),
        Value::Boolean(switch) => switch.value().to_string(),
        Value::Array(items) => items.iter().map(as_typed).collect::<Option<Vec<_>>>()?.join(", "),
        Value::Datetime(_) | Value::InlineTable(_) => return None,
    })
}

/// A line that is not TOML: the value is bare or in other quotes, or the `=` is left out.
fn parse_loose(line: &str) -> Result<Assignment, String> {
    let malformed = || format!("expected NAME = VALUE or a # comment, not {}", quoted(line));
    let (name, rest) = line
        .split_once(|character| matches!(character, '=' | ':') || is_blank(character))
        .filter(|(name, _)| !name.is_empty())
        .ok_or_else(malformed)?;
    let rest = rest.trim_start_matches(is_blank);
    let rest = rest.strip_prefix(['=', ':']).unwrap_or(rest).trim_start();
    let (value, comment) = split_value(rest).ok_or_else(malformed)?;
    Ok(Assignment {
        name: canonical_name(name.trim_matches(QUOTES)),
        value: value.to_owned(),
        comment: comment.to_owned(),
    })
}

fn split_value(text: &str) -> Option<(&str, &str)> {
    if let Some(opened) = text.strip_prefix(QUOTES) {
        let (value, rest) = opened.split_once(QUOTES)?;
        let comment = rest.strip_prefix(';').unwrap_or(rest);
        let ends_line = comment.is_empty() || comment.trim_start().starts_with('#');
        return ends_line.then_some((value, comment));
    }
    let value = text.split('#').next()?.trim_end();
    Some((value.trim_end_matches(';'), &text[value.len()..]))
}

/// The line that sets `name`, in strict TOML.
pub fn format_line(name: &str, value: &str) -> String {
    let value = match value.parse::<i64>() {
        Ok(number) => Value::from(number),
        Err(_) => Value::from(value),
    };
    format!("{name} = {value}")
}

/// `text` with `name` set to `value`. Comments and other lines stay as they are.
pub fn with_setting(text: &str, name: &str, value: &str) -> String {
    let line_end = if text.contains("\r\n") { "\r\n" } else { "\n" };
    let new_line = format_line(name, value);
    let mut edited = Vec::from_iter(lines(text).map(|line| Some(line.to_owned())));
    let mut found = false;
    for Entry { lines, assignment } in entries(text) {
        if let Some(old) = assignment.ok().filter(|old| old.name == name) {
            edited[lines.clone()].fill(None);
            edited[lines.start] = Some(format!("{new_line}{}", old.comment));
            found = true;
        }
    }
    if !found {
        edited.push(Some(new_line));
    }
    edited.into_iter().flatten().map(|line| line + line_end).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn only(text: &str) -> Result<Assignment, String> {
        let mut entries = entries(text);
        assert_eq!(entries.len(), 1, "{text}");
        entries.remove(0).assignment
    }

    #[test]
    fn whatever_is_written_reads_back() {
        let signs = ["'", "\"", "\\", "#", "“", ";", "\t", "\n", "\r", "=", "]", "'''", "é", " "];
        for (first, second) in signs.iter().flat_map(|a| signs.map(|b| (a, b))) {
            let value = format!("{first}a{second}");
            assert_eq!(only(&format_line("name", &value)).unwrap().value, value);
        }
    }

    #[test]
    fn toml_means_what_toml_says() {
        for (text, value) in [
            ("a = \"ann's \\u00e9\"", "ann's é"),
            ("a = 0x1_0 # sixteen", "16"),
            ("a = 16.380", "16.380"),
            ("[pagepool] # ours\na = true", "true"),
            ("pagepool.a = 1", "1"),
            ("a = [\r\n  'x#y', # one]\r\n  \"z\",\r\n]", "x#y, z"),
            ("a = '''\nb = 1'''", "b = 1"),
        ] {
            let assignment = only(text).unwrap();
            assert_eq!((&*assignment.name, &*assignment.value), ("a", value), "{text}");
        }
    }

    #[test]
    fn an_edit_replaces_every_line_of_a_value() {
        let text = "a = [\n  'x',\n] # list\nb = 1\n";
        assert_eq!(with_setting(text, "a", "y"), "a = \"y\" # list\nb = 1\n");
    }

    #[test]
    fn toml_and_postgresql_spellings_agree() {
        for line in [
            "shared_buffers = \"64MB\"",
            "shared_buffers='64MB'  # quoted",
            "\tShared_Buffers = 64MB# bare",
            "shared-buffers 64MB;",
            "\"shared_buffers\" : “64MB”",
        ] {
            let Assignment { name, value, .. } = only(line).unwrap();
            assert_eq!((&*name, &*value), ("shared_buffers", "64MB"), "{line}");
        }
    }

    #[test]
    fn broken_lines_are_errors() {
        for line in ["page_size", "= 1", "a = 'open", "a = 'x' y", "[pools]"] {
            assert!(only(line).is_err(), "{line}");
        }
    }

    #[test]
    fn an_edit_keeps_comments_and_line_ends() {
        let text = "# mine\r\nLOCK_TIMEOUT = 1s  # short\r\n#batch_pages = 2";
        let edited = with_setting(text, "lock_timeout", "2s");
        assert_eq!(
            with_setting(&edited, "batch_pages", "4"),
            "# mine\r\nlock_timeout = \"2s\"  # short\r\n#batch_pages = 2\r\nbatch_pages = 4\r\n"
        );
    }
}
