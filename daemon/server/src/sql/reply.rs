//! What a statement gives back.

use std::fmt;

/// The outcome of a statement that succeeded.
#[derive(Debug)]
pub struct Reply {
    /// PostgreSQL's command tag, such as `CREATE TABLE`.
    pub tag: String,
    /// What the user should know besides.
    pub notices: Vec<String>,
    /// The result of a query.
    pub rows: Option<Rows>,
}

/// A table of results.
#[derive(Debug)]
pub struct Rows {
    /// The name of each column.
    pub columns: Vec<String>,
    /// A value for each column, row by row.
    pub values: Vec<Vec<Value>>,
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
