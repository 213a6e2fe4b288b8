//! Reads a test case as people save it. A pure function of the bytes, so that it can be fuzzed.

use pagepool_text::is_blank;
use serde::{Deserialize, Serialize};

/// The largest test case, in bytes.
pub const MAX_BYTES: usize = 64 << 20;
/// The most operations in a test case.
pub const MAX_STEPS: usize = 1_000_000;
/// How much of the user's text an error quotes, in characters.
const MAX_QUOTE: usize = 40;

/// What a step does to its block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Operation {
    /// Read the block and keep one more pin on it.
    ReadPin,
    /// Read the block and release that pin.
    ReadUnpin,
    /// Change the block and keep one more pin on it.
    WritePin,
    /// Change the block and release that pin.
    WriteUnpin,
    /// Release one pin.
    Unpin,
    /// Write the block back if need be, and put its frame on the free list.
    Free,
}

impl Operation {
    const ALL: [Self; 6] =
        [Self::ReadPin, Self::ReadUnpin, Self::WritePin, Self::WriteUnpin, Self::Unpin, Self::Free];

    /// The name in a test case.
    pub fn name(self) -> &'static str {
        match self {
            Self::ReadPin => "read_pin_block",
            Self::ReadUnpin => "read_unpin_block",
            Self::WritePin => "write_pin_block",
            Self::WriteUnpin => "write_unpin_block",
            Self::Unpin => "unpin_block",
            Self::Free => "free_block",
        }
    }

    pub(super) fn keeps_pin(self) -> bool {
        matches!(self, Self::ReadPin | Self::WritePin)
    }

    pub(super) fn writes(self) -> bool {
        matches!(self, Self::WritePin | Self::WriteUnpin)
    }
}

/// One operation of a test case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Step {
    /// Where it starts, counting from 1.
    pub line: u32,
    /// What it does.
    pub operation: Operation,
    /// The block that it does that to.
    pub block: u32,
}

/// Why a test case cannot go on.
#[derive(Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct LineError {
    /// Counting from 1.
    pub line: u32,
    /// The cause. It may quote the user's text unescaped.
    pub message: String,
}

/// The steps of a test case, up to its first error.
#[derive(Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Case {
    /// The steps before `error`.
    pub steps: Vec<Step>,
    /// What ended the reading early.
    pub error: Option<LineError>,
}

/// Parses a test case in any supported encoding.
pub fn parse(bytes: &[u8]) -> Case {
    let mut steps = Vec::new();
    match read_steps(bytes, &mut steps) {
        Ok(()) => Case { steps, error: None },
        // A file past a limit is refused whole, rather than after a long run.
        Err(error) if steps.len() == MAX_STEPS => Case { steps: Vec::new(), error: Some(error) },
        Err(error) => Case { steps, error: Some(error) },
    }
}

fn read_steps(bytes: &[u8], steps: &mut Vec<Step>) -> Result<(), LineError> {
    if bytes.len() > MAX_BYTES {
        let message = format!("a test case may have at most {} MB; split it", MAX_BYTES >> 20);
        return Err(LineError { line: 1, message });
    }
    let text = pagepool_text::decode(bytes).text;
    let mut scanner = Scanner { rest: &text, line: 1 };
    loop {
        while scanner.eat(&[';', ',', '；', '，'])? {}
        if scanner.rest.is_empty() {
            return Ok(());
        }
        if steps.len() == MAX_STEPS {
            let message = format!("a test case may have at most {MAX_STEPS} operations; split it");
            return Err(LineError { line: scanner.line, message });
        }
        steps.push(scanner.step()?);
    }
}

struct Scanner<'a> {
    rest: &'a str,
    line: u32,
}

impl<'a> Scanner<'a> {
    fn step(&mut self) -> Result<Step, LineError> {
        let line = self.line;
        let fail = |message| LineError { line, message };
        let word = self.word();
        let operation = Operation::ALL
            .into_iter()
            .find(|operation| operation.name().eq_ignore_ascii_case(word))
            .ok_or_else(|| fail(self.unknown_operation(word)))?;
        let name = operation.name();

        let bracketed = self.eat(&['(', '（'])?;
        self.skip_blanks()?;
        let number = self.word();
        let block = number.parse().map_err(|_| {
            fail(match number {
                "" => format!("{name} lacks its block number; write it as {name}(7)"),
                _ => format!(
                    "{} is not a block number; give a whole number from 0 to {}",
                    quote(number),
                    u32::MAX
                ),
            })
        })?;
        if bracketed && !self.eat(&[')', '）'])? {
            return Err(fail(format!("{name}({block} lacks its \")\"; it takes one block number")));
        }
        Ok(Step { line, operation, block })
    }

    fn unknown_operation(&self, word: &str) -> String {
        let found = match word {
            "" => self.rest.split(is_line_end).next().unwrap_or_default(),
            _ => word,
        };
        if self.rest.contains('\0') {
            return "this is not a text file; save the test case as plain text".to_owned();
        }
        let names = Operation::ALL.map(Operation::name).join(", ");
        format!("unknown operation {}; use one of {names}, or start a comment with #", quote(found))
    }

    /// Takes a name or a number, with any sign or fraction, so that an error can quote all of it.
    fn word(&mut self) -> &'a str {
        let ends_word = |next: char| !next.is_alphanumeric() && !"_+-.".contains(next);
        let (word, rest) = self.rest.split_at(self.rest.find(ends_word).unwrap_or(self.rest.len()));
        self.rest = rest;
        word
    }

    /// Skips blanks, then takes one of `marks` if it is next.
    fn eat(&mut self, marks: &[char]) -> Result<bool, LineError> {
        self.skip_blanks()?;
        let after = self.rest.strip_prefix(marks);
        self.rest = after.unwrap_or(self.rest);
        Ok(after.is_some())
    }

    /// Skips spacing, line ends and comments.
    fn skip_blanks(&mut self) -> Result<(), LineError> {
        loop {
            let rest = self.rest;
            let length = if rest.starts_with('#') || rest.starts_with("//") {
                rest.find(is_line_end).unwrap_or(rest.len())
            } else if let Some(comment) = rest.strip_prefix("/*") {
                let inside = comment.find("*/").ok_or_else(|| LineError {
                    line: self.line,
                    message: "this comment never ends; close it with */".to_owned(),
                })?;
                inside + "/**/".len()
            } else {
                rest.len() - rest.trim_start_matches(is_blank).len()
            };
            if length == 0 {
                return Ok(());
            }
            let (skipped, rest) = rest.split_at(length);
            let line_ends = skipped.matches(is_line_end).count() - skipped.matches("\r\n").count();
            self.line += line_ends as u32;
            self.rest = rest;
        }
    }
}

fn is_line_end(character: char) -> bool {
    matches!(character, '\n' | '\r' | '\u{85}' | '\u{2028}' | '\u{2029}')
}

fn quote(text: &str) -> String {
    match text.char_indices().nth(MAX_QUOTE) {
        Some((end, _)) => format!("\"{}...\"", &text[..end]),
        None => format!("\"{text}\""),
    }
}

#[cfg(test)]
mod tests;
