//! Parses a query that SQLite has accepted, to learn its types and to rewrite its boolean strings.

use std::collections::BTreeMap;

use sqlparser::ast::Statement;
use sqlparser::dialect::SQLiteDialect;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Location, Span};

use super::inference::Inference;
use super::scope::{Column, Scope};
use super::views::View;
use crate::sql::error::{Result, SqlError, state};
use crate::sql::lexer::{self, Kind, Token};
use crate::sql::types::{Type, parse_boolean};

/// A chain of operators makes a tree as deep as it is long, and walking it takes stack.
const MAX_OPERATORS: usize = 500;

pub struct Analysis {
    /// The query, with 1 or 0 for each string that stands for a boolean.
    pub text: String,
    pub parameters: Vec<Option<Type>>,
    /// Empty if the query could not be parsed.
    pub columns: Vec<Option<Type>>,
}

pub fn analyze(text: &str, views: &[&View], parameters: Vec<Option<Type>>) -> Result<Analysis> {
    let tokens = lexer::tokens(text).unwrap_or_default();
    let is_shallow = tokens.iter().filter(|token| is_operator(token)).count() <= MAX_OPERATORS;
    let parsed = is_shallow.then(|| Parser::parse_sql(&SQLiteDialect {}, text).ok()).flatten();
    let Some([Statement::Query(query)]) = parsed.as_deref() else {
        check_no_boolean_strings(&tokens, views)?;
        return Ok(Analysis { text: text.to_owned(), parameters, columns: Vec::new() });
    };
    let mut scope = Scope::default();
    for view in views {
        let columns = view.typed_columns().map(|(name, of_type)| Column::new(name, of_type));
        scope.define_table(view.name, columns.collect());
    }
    let mut inference = Inference { scope, parameters, booleans: BTreeMap::new(), error: None };
    let columns = inference.query(query).into_iter().map(|column| column.of_type).collect();
    let Inference { parameters, booleans, error, .. } = inference;
    error.map_or_else(|| Ok(Analysis { text: replace(text, booleans), parameters, columns }), Err)
}

fn is_operator(token: &Token) -> bool {
    const WORDS: &[&str] = &[
        "and",
        "or",
        "is",
        "in",
        "not",
        "like",
        "glob",
        "regexp",
        "match",
        "between",
        "collate",
        "isnull",
        "notnull",
        "union",
        "intersect",
        "except",
    ];
    token.is_any(WORDS) || token.kind == Kind::Symbol && !token.is_any(&["(", ")", ",", ".", "?"])
}

/// Without types, `isdirty = 't'` would be false for every row, and nobody would know.
fn check_no_boolean_strings(tokens: &[Token], views: &[&View]) -> Result<()> {
    let columns = views.iter().flat_map(|view| view.typed_columns());
    let mut booleans = columns.filter(|(_, of_type)| *of_type == Some(Type::Boolean));
    if !booleans.any(|(name, _)| tokens.iter().any(|token| token.value() == name)) {
        return Ok(());
    }
    let is_doubtful = |pair: &&[Token]| {
        let is_spelling = pair[1].kind == Kind::String && parse_boolean(&pair[1].value()).is_ok();
        is_spelling && !pair[0].is_any(&["then", "else", "|"])
    };
    let Some([_, string]) = tokens.windows(2).find(is_doubtful) else { return Ok(()) };
    let message = format!("cannot tell in this query whether {} is a boolean", string.text);
    let hint = format!("write true or false, or ('' || {}) for the text", string.text);
    Err(SqlError::new(state::FEATURE_NOT_SUPPORTED, message).hint(hint))
}

fn replace(text: &str, booleans: BTreeMap<Span, bool>) -> String {
    let mut booleans = booleans.into_iter().peekable();
    let (mut replaced, mut here) = (String::new(), Location::new(1, 1));
    for character in text.chars() {
        booleans.next_if(|(span, _)| span.end <= here);
        match booleans.peek() {
            Some((span, value)) if span.start == here => {
                replaced += if *value { " 1 " } else { " 0 " }
            }
            Some((span, _)) if span.start < here => {}
            _ => replaced.push(character),
        }
        here = match character {
            '\n' => Location::new(here.line + 1, 1),
            _ => Location::new(here.line, here.column + 1),
        };
    }
    replaced
}
