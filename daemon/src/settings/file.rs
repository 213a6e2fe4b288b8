//! The syntax of a settings file: flat TOML, widened to what `postgresql.conf` allows.

use std::fs::OpenOptions;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::canonical_name;
use crate::text::{decode_text, quoted};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// The quotation marks of TOML and of word processors.
const QUOTES: [char; 6] = ['"', '\'', '“', '”', '‘', '’'];

/// One `name = value` line.
#[derive(Debug, PartialEq)]
pub struct Assignment<'a> {
    pub name: String,
    pub value: String,
    /// The comment after the value, with the space before it.
    comment: &'a str,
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
    Ok(decode_text(&bytes))
}

/// The lines of `text`, whichever way they end.
pub fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.lines().flat_map(|line| line.trim_end_matches('\r').split('\r'))
}

/// Files joined with `cat` have a byte-order mark inside, and DOS ends them with Ctrl-Z.
fn is_blank(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{feff}' | '\u{200b}' | '\u{1a}')
}

/// Reads one line; `None` if it sets nothing.
pub fn parse_line(line: &str) -> Result<Option<Assignment<'_>>, String> {
    let line = line.trim_matches(is_blank);
    if line.is_empty() || line.starts_with('#') || line.eq_ignore_ascii_case("[pagepool]") {
        return Ok(None);
    }
    let malformed = || format!("expected NAME = VALUE or a # comment, not {}", quoted(line));
    let (name, rest) = line
        .split_once(|character| matches!(character, '=' | ':') || is_blank(character))
        .filter(|(name, _)| !name.is_empty())
        .ok_or_else(malformed)?;
    let rest = rest.trim_start_matches(is_blank);
    let rest = rest.strip_prefix(['=', ':']).unwrap_or(rest).trim_start();
    let (value, comment) = split_value(rest).ok_or_else(malformed)?;
    Ok(Some(Assignment {
        name: canonical_name(name.trim_matches(QUOTES)),
        value: value.to_owned(),
        comment,
    }))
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
        Ok(number) => toml_edit::Value::from(number),
        Err(_) => toml_edit::Value::from(value),
    };
    format!("{name} = {value}")
}

/// `text` with `name` set to `value`. Comments and other lines stay as they are.
pub fn with_setting(text: &str, name: &str, value: &str) -> String {
    let line_end = if text.contains("\r\n") { "\r\n" } else { "\n" };
    let new_line = format_line(name, value);
    let mut edited = String::new();
    let mut found = false;
    for line in lines(text) {
        match parse_line(line) {
            Ok(Some(old)) if old.name == name => {
                edited.extend([&new_line, old.comment, line_end]);
                found = true;
            }
            _ => edited.extend([line, line_end]),
        }
    }
    if !found {
        edited.extend([&new_line, line_end]);
    }
    edited
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn toml_and_postgresql_spellings_agree() {
        for line in [
            "shared_buffers = \"64MB\"",
            "shared_buffers='64MB'  # quoted",
            "\tShared_Buffers = 64MB# bare",
            "shared-buffers 64MB;",
            "\"shared_buffers\" : “64MB”",
        ] {
            let Assignment { name, value, .. } = parse_line(line).unwrap().unwrap();
            assert_eq!((&*name, &*value), ("shared_buffers", "64MB"), "{line}");
        }
    }

    #[test]
    fn broken_lines_are_errors() {
        for line in ["page_size", "= 1", "a = 'open", "a = 'x' y", "[pools]"] {
            assert!(parse_line(line).is_err(), "{line}");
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
