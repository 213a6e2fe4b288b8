//! Splits a script into tokens, leaving out white space and comments.

use pagepool_text::is_blank;

use super::error::{Result, SqlError, state};
use super::escapes::unescape;

/// The longest script.
pub const MAX_SCRIPT_BYTES: usize = 1 << 20;
const MAX_PARAMETERS: usize = 4096;
const MAX_NAME_BYTES: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// A keyword, a bare name or digits.
    Word,
    /// `"name"`
    QuotedName,
    /// `'text'` or `E'text'`
    String,
    /// `$1`
    Parameter,
    /// `::`, or any other single character.
    Symbol,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub kind: Kind,
    /// As written, with any quotes.
    pub text: &'a str,
    pub offset: usize,
}

impl Token<'_> {
    /// Whether it is this keyword, in any letter case, or this symbol.
    pub fn is(&self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text)
    }

    pub fn is_any(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }

    pub fn end(&self) -> usize {
        self.offset + self.text.len()
    }

    /// What it stands for: quotes are removed, and without them letters are folded to lower case.
    pub fn value(&self) -> String {
        let unquoted = || &self.text[1..self.text.len() - 1];
        match self.kind {
            Kind::QuotedName => unquoted().replace("\"\"", "\""),
            Kind::String if !self.text.starts_with('\'') => {
                unescape(&unquoted()[1..]).unwrap_or_default()
            }
            Kind::String => unquoted().replace("''", "'"),
            Kind::Word | Kind::Parameter | Kind::Symbol => self.text.to_ascii_lowercase(),
        }
    }
}

pub fn tokens(script: &str) -> Result<Vec<Token<'_>>> {
    if script.len() > MAX_SCRIPT_BYTES {
        return Err(too_long());
    }
    if let Some(offset) = script.find('\0') {
        let error = SqlError::new(state::CHARACTER_NOT_IN_REPERTOIRE, "the text has a zero byte");
        return Err(error.hint("save the statements as UTF-8 text").at(offset));
    }
    let mut tokens = Vec::new();
    let mut offset = 0;
    while let Some(first) = script[offset..].chars().next() {
        let rest = &script[offset..];
        let unterminated = |what: &str, end: &str| {
            let error = SqlError::new(state::SYNTAX_ERROR, format!("unterminated {what}"));
            error.hint(format!("close it with {end}")).at(offset)
        };
        let (kind, length) = match first {
            _ if is_blank(first) => (None, first.len_utf8()),
            _ if rest.starts_with("--") => (None, rest.find(['\n', '\r']).unwrap_or(rest.len())),
            _ if rest.starts_with("/*") => {
                (None, comment_length(rest).ok_or_else(|| unterminated("comment", "*/"))?)
            }
            '\'' => {
                let length = quoted_length(rest).ok_or_else(|| unterminated("string", "'"))?;
                (Some(Kind::String), length)
            }
            '"' => {
                let length = quoted_length(rest).ok_or_else(|| unterminated("name", "\""))?;
                (Some(Kind::QuotedName), length)
            }
            'e' | 'E' if rest[1..].starts_with('\'') => {
                let length = escaped_length(rest).ok_or_else(|| unterminated("string", "'"))?;
                if unescape(&rest[2..length - 1]).is_none() {
                    let error = SqlError::new(state::INVALID_ESCAPE_SEQUENCE, "invalid escape");
                    return Err(error.hint("write the character itself").at(offset));
                }
                (Some(Kind::String), length)
            }
            _ if is_in_word(first) => {
                let word = &rest[..rest.find(|next| !is_in_word(next)).unwrap_or(rest.len())];
                let number = word.strip_prefix('$').filter(|number| !number.is_empty());
                let is_parameter =
                    number.is_some_and(|it| it.bytes().all(|it| it.is_ascii_digit()));
                (Some(if is_parameter { Kind::Parameter } else { Kind::Word }), word.len())
            }
            _ if rest.starts_with("::") => (Some(Kind::Symbol), 2),
            _ => (Some(Kind::Symbol), first.len_utf8()),
        };
        tokens.extend(kind.map(|kind| Token { kind, text: &rest[..length], offset }));
        offset += length;
    }
    Ok(tokens)
}

/// The offset and the text of the first name or value with more than ASCII in it.
pub fn first_foreign_word(script: &str) -> Result<Option<(usize, String)>> {
    let token = tokens(script)?.into_iter().find(|token| !token.text.is_ascii());
    Ok(token.map(|token| (token.offset, token.value())))
}

pub fn too_long() -> SqlError {
    let message = format!("the statements are longer than {MAX_SCRIPT_BYTES} bytes");
    SqlError::new(state::PROGRAM_LIMIT_EXCEEDED, message).hint("send them in several parts")
}

pub fn check_parameter_count(count: usize) -> Result<()> {
    if count <= MAX_PARAMETERS {
        return Ok(());
    }
    let message = format!("a query can have {MAX_PARAMETERS} parameters");
    Err(SqlError::limit(message, "send several queries"))
}

/// For the names that a session keeps: of savepoints, prepared statements and portals.
pub fn check_name(name: &str) -> Result<()> {
    if name.len() <= MAX_NAME_BYTES {
        return Ok(());
    }
    Err(SqlError::limit(format!("a name can have {MAX_NAME_BYTES} bytes"), "shorten it"))
}

fn is_in_word(character: char) -> bool {
    let is_curly_quote = matches!(character, '\u{2018}'..='\u{201f}');
    let is_foreign = !(character.is_ascii() || is_blank(character) || is_curly_quote);
    is_foreign || character.is_ascii_alphanumeric() || matches!(character, '_' | '$')
}

/// Up to the quote that matches the first byte. A doubled one stands for itself.
fn quoted_length(text: &str) -> Option<usize> {
    let quote = &text[..1];
    let mut length = 0;
    while text[length..].starts_with(quote) {
        length += text[length + 1..].find(quote)? + 2;
    }
    Some(length)
}

/// Of `E'...'`, where a backslash also keeps a quote from ending the string.
fn escaped_length(text: &str) -> Option<usize> {
    let mut length = 2;
    loop {
        length += match text.as_bytes().get(length..)? {
            [b'\\', ..] | [b'\'', b'\'', ..] => 2,
            [b'\'', ..] => return Some(length + 1),
            _ => 1,
        };
    }
}

/// Comments nest, as in PostgreSQL.
fn comment_length(text: &str) -> Option<usize> {
    let (mut length, mut depth) = (2, 1);
    while depth > 0 {
        (length, depth) = match text.as_bytes().get(length..length + 2)? {
            b"/*" => (length + 2, depth + 1),
            b"*/" => (length + 2, depth - 1),
            _ => (length + 1, depth),
        };
    }
    Some(length)
}
