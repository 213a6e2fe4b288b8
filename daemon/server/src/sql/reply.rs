//! What a statement gives back.

use std::fmt;

use super::error::SqlError;
use super::types::Type;

/// The outcome of a statement that succeeded.
#[derive(Debug)]
#[non_exhaustive]
pub struct Reply {
    /// PostgreSQL's command tag, such as `CREATE TABLE`.
    pub tag: String,
    /// What the user should know besides.
    pub notices: Vec<String>,
    /// What was amiss, though the statement succeeded.
    pub warning: Option<SqlError>,
    /// The result of a query.
    pub rows: Option<Rows>,
}

impl Reply {
    pub(crate) fn new(tag: &str) -> Self {
        Self { tag: tag.to_owned(), notices: Vec::new(), warning: None, rows: None }
    }
}

/// What is known of a statement before it runs.
pub struct Description {
    pub parameters: Vec<Type>,
    /// The columns, with no rows yet.
    pub result: Option<Rows>,
}

impl Description {
    /// Whatever has no known type is text.
    pub fn new(parameters: Vec<Option<Type>>, result: Option<Rows>) -> Self {
        Self { parameters: parameters.iter().map(|it| it.unwrap_or(Type::Text)).collect(), result }
    }
}

/// A table of results.
#[derive(Debug)]
#[non_exhaustive]
pub struct Rows {
    /// The name of each column.
    pub columns: Vec<String>,
    /// A value for each column, row by row.
    pub values: Vec<Vec<Value>>,
    pub(crate) types: Vec<Type>,
}

impl Rows {
    /// The values of one column that are not null.
    pub(crate) fn column(&self, index: usize) -> impl Iterator<Item = &Value> {
        self.values.iter().map(move |row| &row[index]).filter(|value| **value != Value::Null)
    }

    /// Whether a column holds nothing but numbers.
    pub fn is_numeric(&self, index: usize) -> bool {
        self.column(index).all(|value| matches!(value, Value::Integer(_) | Value::Real(_)))
    }
}

/// One cell. It is displayed in PostgreSQL's text format, and null as nothing.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
#[serde(untagged)]
#[allow(missing_docs)]
pub enum Value {
    Null,
    Boolean(bool),
    Integer(i64),
    Real(f64),
    Text(String),
}

impl Value {
    pub(crate) fn of_type(&self) -> Option<Type> {
        match self {
            Self::Null => None,
            Self::Boolean(_) => Some(Type::Boolean),
            Self::Integer(_) => Some(Type::Integer),
            Self::Real(_) => Some(Type::Real),
            Self::Text(_) => Some(Type::Text),
        }
    }

    /// The bytes that it takes up.
    pub(crate) fn memory(&self) -> usize {
        size_of::<Self>() + if let Self::Text(text) = self { text.len() } else { 0 }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Null => Ok(()),
            Self::Boolean(value) => out.write_str(if *value { "t" } else { "f" }),
            Self::Integer(value) => value.fmt(out),
            Self::Real(value) => value.fmt(out),
            Self::Text(value) => value.fmt(out),
        }
    }
}
