//! Splits a script into tokens, leaving out white space and comments.

use pagepool_text::is_blank;

use super::error::{Result, SqlError, state};

/// The longest script.
pub const MAX_SCRIPT_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// A keyword, a bare name or digits.
    Word,
    /// `"name"`
    QuotedName,
    /// `'text'`
    String,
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
            Kind::String => unquoted().replace("''", "'"),
            Kind::Word | Kind::Symbol => self.text.to_ascii_lowercase(),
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
            _ if is_in_word(first) => {
                (Some(Kind::Word), rest.find(|next| !is_in_word(next)).unwrap_or(rest.len()))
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
