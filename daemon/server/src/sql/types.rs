//! The types of columns and parameters, and how their values are written.

use pagepool_text::quoted;

use super::error::{Result, SqlError, state};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Type {
    Boolean,
    /// What a comparison gives: a boolean to its neighbours, and 1 or 0 in a result.
    Condition,
    Integer,
    Real,
    Text,
}

impl Type {
    /// The type that a column of a view is declared with.
    pub fn declared(name: &str) -> Option<Self> {
        match name.to_ascii_lowercase().as_str() {
            "boolean" => Some(Self::Boolean),
            "int" => Some(Self::Integer),
            "real" => Some(Self::Real),
            "text" => Some(Self::Text),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Boolean => "boolean",
            Self::Condition | Self::Integer => "bigint",
            Self::Real => "double precision",
            Self::Text => "text",
        }
    }

    pub fn is_boolean(self) -> bool {
        matches!(self, Self::Boolean | Self::Condition)
    }

    /// A type that can hold the values of both.
    pub fn widen(self, other: Self) -> Self {
        match (self, other) {
            _ if self == other => self,
            _ if self.is_boolean() && other.is_boolean() => Self::Boolean,
            (Self::Text, _) | (_, Self::Text) => Self::Text,
            (Self::Real, _) | (_, Self::Real) => Self::Real,
            _ => Self::Integer,
        }
    }

    /// The error for `text` that is no value of this type.
    pub fn rejects(self, text: &str) -> SqlError {
        let message = format!("invalid input syntax for type {}: {}", self.name(), quoted(text));
        let hint = if self.is_boolean() { "write true or false" } else { "write a number" };
        SqlError::new(state::INVALID_TEXT_REPRESENTATION, message).hint(hint)
    }
}

/// Reads PostgreSQL's spellings, which may be cut short as long as they stay distinct.
pub fn parse_boolean(text: &str) -> Result<bool> {
    let word = text.trim_ascii().to_ascii_lowercase();
    let begins = |words: [&str; 4]| words.iter().any(|whole| whole.starts_with(&word));
    match (begins(["true", "yes", "on", "1"]), begins(["false", "no", "off", "0"])) {
        (is_true, is_false) if is_true != is_false => Ok(is_true),
        _ => Err(Type::Boolean.rejects(text)),
    }
}
