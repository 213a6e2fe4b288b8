//! Picks simple things out of a parsed query.

use sqlparser::ast::{Expr, ObjectName, Value, ValueWithSpan};

pub fn literal(mut expr: &Expr) -> Option<&ValueWithSpan> {
    loop {
        match expr {
            Expr::Nested(inner) => expr = inner,
            Expr::Value(literal) => return Some(literal),
            _ => return None,
        }
    }
}

pub fn string(expr: &Expr) -> Option<&str> {
    match &literal(expr)?.value {
        Value::SingleQuotedString(text) => Some(text),
        _ => None,
    }
}

/// The table, if it is named, and the column.
pub fn column_reference(expr: &Expr) -> Option<(Option<&str>, &str)> {
    match expr {
        Expr::Identifier(name) => Some((None, &name.value)),
        Expr::CompoundIdentifier(parts) => {
            let [table, name] = parts.last_chunk()?;
            Some((Some(&table.value), &name.value))
        }
        _ => None,
    }
}

pub fn last_part(name: &ObjectName) -> &str {
    name.0.last().and_then(|part| part.as_ident()).map_or("", |part| &part.value)
}
