//! Rewrites what PostgreSQL's users commonly write in a query into what SQLite reads.

use pagepool_text::quoted;

use super::error::{Result, SqlError, state};
use super::lexer::{self, Kind, Token};
use super::statement::Query;

/// Each cast looks back over its operand, so their number bounds the work.
const MAX_CASTS: usize = 200;

/// Words that stand before a parenthesis without being a function's name.
const KEYWORDS: &[&str] = &[
    "all", "and", "between", "by", "case", "distinct", "else", "having", "ilike", "is", "like",
    "limit", "not", "offset", "on", "or", "select", "then", "when", "where",
];

/// SQLite's types, each with PostgreSQL's that it stands for.
const TYPES: [(&str, &[&str]); 3] = [
    ("TEXT", &["text", "varchar", "char", "name", "regproc", "regprocedure", "regclass"]),
    ("INTEGER", &["int", "integer", "smallint", "bigint", "int2", "int4", "int8", "oid"]),
    ("REAL", &["real", "float", "float4", "float8", "double", "numeric", "decimal"]),
];

/// A token, and the text that goes around it.
struct Piece<'a> {
    before: String,
    token: Token<'a>,
    after: String,
}

pub fn translate(mut rest: &[Token]) -> Result<Query> {
    let names = rest.iter().filter(|token| token.kind == Kind::QuotedName);
    let quoted_names = names.map(Token::value).collect();
    let mut pieces: Vec<Piece> = Vec::new();
    let (mut casts, mut end) = (0, 0);
    while let [token, tail @ ..] = rest {
        rest = tail;
        if token.is("::") {
            casts += 1;
            if casts > MAX_CASTS {
                let message = format!("a query can have {MAX_CASTS} casts with ::");
                let error = SqlError::new(state::PROGRAM_LIMIT_EXCEEDED, message);
                return Err(error.hint("use CAST").at(token.offset));
            }
            cast(&mut pieces, &mut rest).map_err(|error| error.at(token.offset))?;
        } else if token.is_any(&["pg_catalog", "public"]) && starts_with(rest, ".") {
            rest = &rest[1..];
        } else {
            let before = if token.offset == end { "" } else { " " }.to_owned();
            pieces.push(Piece { before, token: *token, after: String::new() });
            end = token.end();
        }
    }
    let text = pieces.iter().flat_map(|Piece { before, token, after }| {
        let text = match token {
            _ if token.is("table") => "SELECT * FROM ",
            _ if token.is("ilike") => "LIKE",
            _ => token.text,
        };
        [before, text, after]
    });
    Ok(Query { text: text.collect(), quoted_names })
}

fn starts_with(tokens: &[Token], text: &str) -> bool {
    tokens.first().is_some_and(|first| first.is(text))
}

/// Takes a type from `rest`, and casts the operand that ends `pieces` to it.
fn cast(pieces: &mut [Piece], rest: &mut &[Token]) -> Result<()> {
    let (Some(start), Some(name)) = (operand_start(pieces), rest.split_off_first()) else {
        let error = SqlError::new(state::SYNTAX_ERROR, "syntax error at or near \"::\"");
        return Err(error.hint("write value::type"));
    };
    let Some((target, _)) = TYPES.iter().find(|(_, names)| name.is_any(names)) else {
        let message = format!("type {} is not supported", quoted(name.text));
        let error = SqlError::new(state::UNDEFINED_OBJECT, message);
        return Err(error.hint("cast to text, bigint, numeric or regproc"));
    };
    let (open, close) = match *rest {
        [word, tail @ ..] if word.is("precision") => {
            *rest = tail;
            ("", String::new())
        }
        [open, _, comma, scale, close, tail @ ..]
            if open.is("(") && comma.is(",") && close.is(")") =>
        {
            *rest = tail;
            ("round(", format!(", {})", scale.text))
        }
        _ => ("", String::new()),
    };
    pieces[start].before.insert_str(0, &format!(" {open}CAST("));
    pieces[pieces.len() - 1].after += &format!(" AS {target}){close}");
    Ok(())
}

/// Where the name, literal, call or bracketed expression that ends `pieces` starts.
fn operand_start(pieces: &[Piece]) -> Option<usize> {
    let mut start = pieces.len();
    loop {
        let mut depth = 0_usize;
        start = pieces[..start].iter().rposition(|Piece { token, .. }| {
            depth += usize::from(token.is_any(&[")", "end"]));
            depth = depth.saturating_sub(token.is_any(&["(", "case"]).into());
            depth == 0
        })?;
        let first = pieces[start].token;
        let Some(previous) = start.checked_sub(1).map(|index| pieces[index].token) else {
            return Some(start);
        };
        let is_call = first.is("(") && previous.kind == Kind::Word && !previous.is_any(KEYWORDS);
        if !previous.is_any(&[".", "over", "filter"]) {
            return Some(start - usize::from(is_call));
        }
        start -= 1;
    }
}

/// What PostgreSQL would call the column that SQLite calls `name`: SQLite repeats the expression.
pub fn column_name(name: &str, query: &Query) -> String {
    if query.quoted_names.iter().any(|quoted| quoted == name) {
        return name.to_owned();
    }
    let tokens = lexer::tokens(name).unwrap_or_default();
    let mut rest = &tokens[..];
    let is_name = |token: &Token| {
        let is_number = token.text.starts_with(|first: char| first.is_ascii_digit());
        matches!(token.kind, Kind::Word | Kind::QuotedName) && !is_number
    };
    loop {
        rest = match rest {
            [cast, _, tail @ ..] if cast.is("cast") => tail,
            [table, dot, tail @ ..] if is_name(table) && dot.is(".") => tail,
            [name] if is_name(name) => return name.value(),
            [name, next, ..] if is_name(name) && next.is_any(&["(", "as"]) => return name.value(),
            _ => return "?column?".to_owned(),
        };
    }
}
