//! Rewrites what PostgreSQL's users commonly write in a query into what SQLite reads.

use pagepool_text::quoted;

use super::error::{Result, SqlError, state};
use super::lexer::{self, Kind, Token};
use super::psql;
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
    (
        "TEXT",
        &["text", "varchar", "char", "name", "regproc", "regprocedure", "regclass", "regtype"],
    ),
    ("INTEGER", &["int", "integer", "smallint", "bigint", "int2", "int4", "int8", "oid"]),
    ("REAL", &["real", "float", "float4", "float8", "double", "numeric", "decimal"]),
];

/// SQLite has no such type, so a cast to it calls the function `bool`.
const BOOLEANS: &[&str] = &["bool", "boolean"];

/// A token, and the text that goes around it.
struct Piece<'a> {
    before: String,
    token: Token<'a>,
    /// What is written for the token.
    text: String,
    after: String,
}

pub fn translate(query: &[Token]) -> Result<Query> {
    let adapted = psql::adapt(query);
    let mut rest = &adapted[..];
    let names = rest.iter().filter(|token| token.kind == Kind::QuotedName);
    let quoted_names = names.map(Token::value).collect();
    let mut pieces: Vec<Piece> = Vec::new();
    let (mut casts, mut parameters, mut end) = (0, 0, 0);
    while let [token, tail @ ..] = rest {
        rest = tail;
        let is_boolean_cast = token.is("as")
            && matches!(rest, [name, close, ..] if name.is_any(BOOLEANS) && close.is(")"));
        if token.is("::") || is_boolean_cast {
            casts += 1;
            if casts > MAX_CASTS {
                let message = format!("a query can have {MAX_CASTS} casts with :: or to boolean");
                return Err(SqlError::limit(message, "use CAST, or fewer").at(token.offset));
            }
        }
        if token.is("::") {
            cast(&mut pieces, &mut rest).map_err(|error| error.at(token.offset))?;
        } else if is_boolean_cast && let Some(call) = open_cast(&mut pieces) {
            "bool".clone_into(&mut call.text);
            rest = &rest[1..];
        } else if token.is_any(&["pg_catalog", "public"]) && starts_with(rest, ".") {
            rest = &rest[1..];
        } else {
            let text = match token.kind {
                Kind::Parameter => {
                    let number = parameter_number(token).map_err(|error| error.at(token.offset))?;
                    parameters = parameters.max(number);
                    format!("?{number}")
                }
                Kind::String if !token.text.starts_with('\'') => {
                    format!("'{}'", token.value().replace('\'', "''"))
                }
                _ if token.is("table") => "SELECT * FROM ".to_owned(),
                _ if token.is("ilike") => "LIKE".to_owned(),
                _ if token.is("!") && starts_with(rest, "~") => " NOT ".to_owned(),
                _ if token.is("~") && pieces.last().is_some_and(ends_operand) => {
                    " REGEXP ".to_owned()
                }
                _ => token.text.to_owned(),
            };
            let before = if token.offset == end { "" } else { " " }.to_owned();
            pieces.push(Piece { before, token: *token, text, after: String::new() });
            end = token.end();
        }
    }
    let text = pieces.into_iter().flat_map(|piece| [piece.before, piece.text, piece.after]);
    let catalogs = psql::catalogs(query).collect();
    Ok(Query { text: text.collect(), quoted_names, parameters, catalogs })
}

fn parameter_number(token: &Token) -> Result<usize> {
    let number = token.text[1..].parse().unwrap_or(usize::MAX);
    if number == 0 {
        let error = SqlError::new(state::UNDEFINED_PARAMETER, "there is no parameter $0");
        return Err(error.hint("the first is $1"));
    }
    lexer::check_parameter_count(number).map(|()| number)
}

/// Whether a `~` after it matches a pattern. Elsewhere it inverts bits.
fn ends_operand(Piece { token, .. }: &Piece) -> bool {
    token.is_any(&[")", "!"]) || token.kind != Kind::Symbol && !token.is_any(KEYWORDS)
}

/// The `CAST` whose parenthesis is the last one still open.
fn open_cast<'p, 'a>(pieces: &'p mut [Piece<'a>]) -> Option<&'p mut Piece<'a>> {
    let mut depth = 1;
    let open = pieces.iter().rposition(|Piece { token, .. }| {
        depth += i32::from(token.is(")")) - i32::from(token.is("("));
        depth == 0
    })?;
    pieces[..open].last_mut().filter(|piece| piece.token.is("cast"))
}

fn starts_with(tokens: &[Token], text: &str) -> bool {
    tokens.first().is_some_and(|first| first.is(text))
}

/// Takes a type from `rest`, and casts the operand that ends `pieces` to it.
fn cast(pieces: &mut [Piece], rest: &mut &[Token]) -> Result<()> {
    if let [schema, dot, tail @ ..] = *rest
        && schema.is("pg_catalog")
        && dot.is(".")
    {
        *rest = tail;
    }
    let (Some(start), Some(name)) = (operand_start(pieces), rest.split_off_first()) else {
        let error = SqlError::new(state::SYNTAX_ERROR, "syntax error at or near \"::\"");
        return Err(error.hint("write value::type"));
    };
    if name.is_any(BOOLEANS) {
        pieces[start].before.insert_str(0, " bool(");
        pieces[pieces.len() - 1].after += ")";
        return Ok(());
    }
    let Some((target, _)) = TYPES.iter().find(|(_, names)| name.is_any(names)) else {
        let message = format!("type {} is not supported", quoted(name.text));
        let error = SqlError::new(state::UNDEFINED_OBJECT, message);
        return Err(error.hint("cast to text, bigint, numeric, boolean or regproc"));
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
